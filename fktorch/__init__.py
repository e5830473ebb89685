"""Solve PDEs with no mesh, by temporal-difference learning on Brownian walks."""

import lazy_loader

from fktorch.version import __version__ as __version__

# The names in the stub load on first use, so `--help` needs no torch and inference no Lightning.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
