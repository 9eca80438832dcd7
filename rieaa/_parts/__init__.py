"""Small parts of a model, which the inputs, the learning and the fitted model all share."""
