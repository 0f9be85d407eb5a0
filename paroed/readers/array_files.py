"""Where `reading` used to be."""

from paroed.readers.source import reading as reading
