"""Fits of a `System` on polytopes or on sines, its steps in time, and its walks."""
