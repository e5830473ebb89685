"""Coordinates in which a unit cube has a volume that varies, as it does about an axis."""

import math
from typing import Any, NamedTuple, Protocol

from torch import Tensor
from torch.nn.functional import pad

from fktorch.errors import InputError, check_choice
from fktorch.geometry.domain import Domain

#: For each kind, the power of the radius in a volume, and the most dimensions.
_KINDS = {"cylindrical": (1, 2), "spherical": (2, 1)}


class Metric(Protocol):
    """It turns ∇·(k∇u) into ∇·(w·k∇u) / w."""

    def volume(self, x: Tensor) -> Tensor:
        """[N] w at positions [N, d]."""

    def slope(self, x: Tensor) -> Tensor:
        """[N, d] ∇w / w."""


class Radial(NamedTuple):
    """x is the distance from an axis or from a centre.

    Attributes:
        axis: A wall point whose x is below this lies on the axis, which is no boundary.
    """

    name: str
    axis: float

    @property
    def power(self) -> int:
        """The dimensions that symmetry has taken away."""
        return _KINDS[self.name][0]

    def on_axis(self, x: Tensor) -> Tensor:
        return x[:, 0] < self.axis

    def volume(self, x: Tensor) -> Tensor:
        return 2 * self.power * math.pi * x[..., 0].abs() ** self.power

    def slope(self, x: Tensor) -> Tensor:
        return pad(self.power / x[:, :1].clamp_min(max(self.axis, 0) * 1e-4), (0, x.shape[1] - 1))


def read_coordinates(given: Any, domain: Domain, extent: float) -> Radial | None:
    if given is None or check_choice("coordinates", given, ("cartesian", *_KINDS)) == "cartesian":
        return None
    if domain.dim > _KINDS[given][1]:
        inputs = "the radius alone" if given == "spherical" else "the radius, and any height"
        raise InputError(
            f"coordinates: {given} takes {inputs}, but the domain has {domain.dim} dimensions"
        )
    low, size = (
        float(domain.low[0]),
        float((domain.high - domain.low).nan_to_num(posinf=0).max()) or extent or 1.0,
    )
    if low < -1e-9 * size:
        raise InputError(
            f"coordinates: x is the radius, but the domain reaches to x = {low:g}; give the half "
            "with x ≥ 0, as an `intersection` with a box"
        )
    return Radial(given, 3e-7 * size if low <= 1e-9 * size else -math.inf)
