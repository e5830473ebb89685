"""The lowest eigenvalues of an operator, and their modes."""
