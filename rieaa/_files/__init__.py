"""Files, checkpoints and cache keys, for any arrays. Nothing here knows about the model."""
