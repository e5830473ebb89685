"""Everything that consumes transitions: Monte Carlo, TD, least squares, error estimates."""
