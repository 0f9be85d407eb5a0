"""From an expensive simulator to a small problem that stands in for it."""
