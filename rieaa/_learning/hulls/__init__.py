"""What fits each hull, and the likelihood that chooses among them."""
