"""Formulas with unknowns and their derivatives, as graphs that can be differentiated and run."""
