"""What changes a model by one batch after another."""
