"""Check, measure and show points."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fktorch.errors import InputError, check_count

MAX_DIM = 10_000


def as_typed(values: np.ndarray) -> np.ndarray:
    """Float32 `values` in float64, each as the decimal of six digits that it is, if it is one."""
    wide = values.astype(np.float64)
    with np.errstate(all="ignore"):
        digits = 5 - np.floor(np.log10(np.abs(wide)))
        up, down = 10 ** digits.clip(0), 10 ** (-digits).clip(0)
        decimal = np.round(wide * up / down) * down / up
        return np.where(decimal.astype(np.float32) == values, decimal, wide)


def as_array(value: Any) -> np.ndarray:
    """Numbers in float64. A float32 tensor's 0.1 must give the wall at which `x == 0.1` holds."""
    if isinstance(value, Tensor):
        usual = value.dtype in (torch.float32, torch.float64)  # NumPy lacks some of the others
        value = value.numpy(force=True) if usual else value.tolist()
    narrow = getattr(value, "dtype", None) == np.float32
    return as_typed(np.asarray(value)) if narrow else np.array(value, dtype=np.float64)


def as_vector(name: str, value: Any, dim: int | None = None, infinite: bool = False) -> Tensor:
    """A checked float64 vector [d]. With `dim`, one number stands for a vector of that number."""
    if dim is not None and (dim := check_count("dim", dim)) > MAX_DIM:
        raise InputError(f"dim must be between 1 and {MAX_DIM}, not {dim}")
    try:
        array = as_array(value)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} must be a list of numbers, not {value!r}") from None
    if array.ndim == 0:
        if dim is None:
            raise InputError(f"{name} is one number: give `dim`, or a number for each coordinate")
        array = np.full(dim, array)
    if array.ndim != 1 or not 1 <= len(array) <= MAX_DIM:
        raise InputError(f"{name} must be a flat list of 1 to {MAX_DIM} numbers")
    if dim is not None and len(array) != dim:
        raise InputError(f"{name} has {len(array)} coordinates, but the dimension is {dim}")
    if np.isnan(array).any() or (np.isinf(array).any() and not infinite):
        raise InputError(f"{name} must hold finite numbers, not {value!r}")
    return torch.from_numpy(array)


def as_bounds(
    low: Any, high: Any, dim: int | None, infinite: bool = False
) -> tuple[Tensor, Tensor]:
    """Checked corners [d] of a box that is not empty. Either may show the dimension."""
    if dim is None:
        sized = (v for v in (low, high) if getattr(v, "ndim", isinstance(v, list | tuple)))
        dim = next(map(len, sized), None)
    low, high = as_vector("low", low, dim, infinite), as_vector("high", high, dim, infinite)
    if (low >= high).any():
        axis = int((low >= high).nonzero()[0])
        raise InputError(
            f"the domain is empty: low ({low[axis]:g}) must be below high ({high[axis]:g}) "
            f"in coordinate {axis + 1}"
        )
    return low, high


def finite_bounds(points: Tensor) -> tuple[Tensor, Tensor]:
    """Corners [d] around the finite coordinates of `points` [N, d]; 0 along an axis with none."""
    finite = points.isfinite()
    low, high = points.where(finite, torch.inf).amin(0), points.where(finite, -torch.inf).amax(0)
    return low.where(finite.any(0), 0), high.where(finite.any(0), 0)


def tolerance_of(low: Tensor, high: Tensor) -> float:
    """The gap below which two places within the finite bounds [d] differ only by rounding."""
    return float(1e-13 * (high - low).max() + 5e-16 * torch.maximum(low.abs(), high.abs()).max())


def length(x: Tensor) -> Tensor:
    """Euclidean length along the last axis; faster than `norm` on a few long columns."""
    squares = x * x
    # On the CPU, `sum` over two or three columns takes many times as long as adding them.
    if x.shape[-1] == 2:
        return (squares[..., 0] + squares[..., 1]).sqrt_()
    if x.shape[-1] == 3:
        return (squares[..., 0] + squares[..., 1] + squares[..., 2]).sqrt_()
    return squares.sum(-1).sqrt_()


def distances(x: Tensor, points: Tensor) -> Tensor:
    """[N, M] from each x [N, d] to each of `points` [M, d]."""
    # The quicker way, by a matrix product, loses distances below 1e-8 of the coordinates.
    return torch.cdist(x, points.to(x), compute_mode="donot_use_mm_for_euclid_dist")


def nearest(x: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
    """For each x [N, d], the distance to the nearest of `points` [M, d], and its index."""
    if not len(points) or not len(x):
        return x.new_full((len(x),), torch.inf), x.new_zeros(len(x), dtype=torch.long)
    parts = [distances(part, points).min(1) for part in x.split(1024)]
    return torch.cat([part.values for part in parts]), torch.cat([part.indices for part in parts])


def bisect(holds: Callable[[Tensor], Tensor], start: Tensor, way: Tensor, halvings: int) -> Tensor:
    """[N, d] the last points found on the `way` from `start` at which `holds` [N] is still true."""
    for _ in range(halvings):
        way = way / 2
        start = start + way * holds(start + way)[:, None]
    return start


def format_point(point: Tensor | np.ndarray) -> str:
    """A point [d] as messages show it, cut short in high dimensions."""
    shown = [f"{value + 0:.9g}" for value in point[:6].tolist()]
    return f"({', '.join(shown + (['…'] if len(point) > 6 else []))})"
