"""A fitted model, its density, and its use on data of any size."""
