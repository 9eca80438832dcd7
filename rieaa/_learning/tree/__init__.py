"""Fit a principal tree to the samples, and train a flow to make its edges straight."""
