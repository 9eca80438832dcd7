"""Array types and numerical routines, which know nothing of models."""
