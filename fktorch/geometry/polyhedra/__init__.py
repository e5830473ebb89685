"""Domains in up to three dimensions as flat facets, over which integrals are exact."""
