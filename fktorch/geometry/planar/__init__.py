"""2-D domains bounded by segments and arcs."""
