"""Several processes: starting them, exchanging between them, and signals."""
