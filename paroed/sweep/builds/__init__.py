"""What a solve builds ahead from a user's model, on Dask or here, and the cache that keeps it."""
