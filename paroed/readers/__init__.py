"""Readers that turn data files into labelled arrays. They do not depend on problems or models."""
