"""Marches through time, slab after slab, each to a lower tolerance than the last."""
