"""Domains given by a function that is negative inside."""
