"""Solids bounded by triangles."""
