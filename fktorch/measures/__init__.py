"""Integrals, extremes and flows of a solution, with their errors."""
