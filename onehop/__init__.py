"""Learning over a network with no central server."""
