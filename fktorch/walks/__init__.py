"""Steppers, exit and hit rules, and the walker pool."""
