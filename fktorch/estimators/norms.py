"""The size of a table of numbers."""

from torch import Tensor


def rms(values: Tensor) -> float:
    """The root mean square of all its entries."""
    return float(values.square().mean().sqrt())
