"""Import the libraries of the optional extras."""

import importlib
from types import ModuleType

from fktorch.errors import InputError


def require(module: str, extra: str = "geometry") -> ModuleType:
    """The imported `module`, or an error that says how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"this needs {module.partition('.')[0]}, which comes with the [{extra}] extra: "
            f'run `pip install ".[{extra}]"` in the fktorch checkout ({error})'
        ) from None
