"""A walk on a lattice whose steps have the moments of the true ones (Kushner and Dupuis, 2001)."""
