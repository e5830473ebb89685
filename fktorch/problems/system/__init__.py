"""Equations that are written as text, with their unknowns, conditions and initial values."""
