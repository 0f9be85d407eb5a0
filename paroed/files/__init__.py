"""The problem file, data files and the result folder."""
