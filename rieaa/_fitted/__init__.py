"""A fitted model, and what it computes for one chunk of samples."""
