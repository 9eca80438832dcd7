"""What only the models of versions 0.1.0 and 0.2.0 need. It is imported when one is opened."""
