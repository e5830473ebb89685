"""Find unknown constants and fields from readings, and say how well they are known."""
