"""The steps of learning, which the hulls and the recipes put together."""
