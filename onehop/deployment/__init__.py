"""Setting up and checking a network of machines."""
