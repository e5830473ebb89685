"""The equation and its boundary conditions."""
