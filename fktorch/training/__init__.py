"""The Lightning parts, and `solve` with its defaults."""
