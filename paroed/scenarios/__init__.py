"""One layout for several scenarios: their own optima, and the one problem that they make."""
