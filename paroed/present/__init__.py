"""A result in sentences and tables, for a terminal, a notebook and the report alike."""
