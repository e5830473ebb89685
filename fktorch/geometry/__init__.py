"""Domains: signed distances, closest boundary points and samples."""
