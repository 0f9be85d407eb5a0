"""The stored formats: result folders and checkpoints, written whole or not at all."""
