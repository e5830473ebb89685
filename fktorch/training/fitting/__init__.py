"""Fits made outside a Trainer, to choose a model or to judge one. They use the same data."""
