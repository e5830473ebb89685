"""Least-squares spectral elements: collocation on cells that are cut where the fit is worst."""
