"""The stored formats: result folders and checkpoints, which are written atomically."""
