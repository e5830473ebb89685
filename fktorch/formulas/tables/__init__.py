"""Functions that are given by their values, on a grid or at scattered points."""
