"""What trains any network: the optimiser, the loop, batches, and checkpoints."""
