"""Sparse-grid collocation in the parameters of a family."""
