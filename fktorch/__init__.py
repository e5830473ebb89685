"""Solve PDEs with no mesh, by temporal-difference learning on Brownian walks."""

__version__ = "0.1.0"
