"""What a solve, an evaluation and an inference do, on plain data."""
