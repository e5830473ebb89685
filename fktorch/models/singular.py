"""Features for corners, jumps and holes in 2-D, each an exact solution of A:∇²u = 0."""

from typing import Any

import torch
from torch import Tensor

from fktorch.errors import InputError, check_count
from fktorch.models.basis import Basis
from fktorch.problems.frame import Frame
from fktorch.problems.scaled import ScaledProblem
from fktorch.samplers.poles import PoleSampler

_MOST = 12_000
_BLOCK = 2**17  # numbers in a table that stays in the cache


def plane_map(scaled: ScaledProblem) -> Tensor:
    """The symmetric [2, 2] map of states to the plane in which the diffusion is isotropic."""
    shape, _ = scaled.ellipsoid
    if shape is None:
        return torch.eye(2, dtype=torch.float64, device="cpu")
    values, vectors = torch.linalg.eigh(shape @ shape.T)
    return vectors / values.sqrt() @ vectors.T


class Singular(Basis):
    """Real and imaginary parts of analytic functions of z, which is `state @ plane` as x + iy.

    Poles that crowd towards a corner from outside resolve its singularity (the lightning
    method of Gopal and Trefethen, 2019). All arithmetic is real, so that the model can be exported.

    Args:
        plane: See `plane_map`.
        poles: Rows (x, y, δ), for δ/(z − p).
        cuts: Rows (x, y, x′, y′), for arg((z − p)/(z − p′)), which jumps at p.
        holes: Rows (x, y, r), for log|z − p| and (r/(z − p))ᵏ with k up to `order`.
        order: See `holes`.
        radius: With `degree`, for (z/radius)ᵏ from k = 3 on.
        degree: See `radius`.
    """

    harmonic = trusted = True
    plane: Tensor
    poles: Tensor
    cuts: Tensor
    holes: Tensor

    def __init__(
        self,
        frame: Frame,
        plane: Any,
        poles: Any,
        cuts: Any,
        holes: Any,
        order: int,
        radius: float,
        degree: int,
    ) -> None:
        super().__init__(frame, 1)
        tables = {"plane": (plane, 2), "poles": (poles, 3), "cuts": (cuts, 4), "holes": (holes, 3)}
        for name, (rows, width) in tables.items():
            table = torch.as_tensor(rows, dtype=torch.float64, device="cpu").reshape(-1, width)
            self.register_buffer(name, table.clone(), persistent=False)
        self.order, self.degree = check_count("order", order), check_count("degree", degree, 3)
        self.radius = float(radius)
        self.count = 2 * (len(self.poles) + degree - 2) + len(self.cuts)
        self.count += len(self.holes) * (2 * order + 1)
        if max(self.count, order) > _MOST:
            raise InputError(f"there are {self.count:,} singular features; the limit is {_MOST:,}")

    def forward(self, state: Tensor) -> Tensor:
        return torch.cat(self._tables(state), 1)

    def combine(self, state: Tensor, coefficients: Tensor) -> Tensor:
        def total(part: Tensor) -> Tensor:
            tables = self._tables(part)
            shares = coefficients.split([table.shape[1] for table in tables])
            return torch.stack([t @ share for t, share in zip(tables, shares, strict=True)]).sum(0)

        if torch.compiler.is_compiling() or torch.jit.is_tracing():
            return total(state)
        return torch.cat([total(part) for part in state.split(max(64, _BLOCK // self.count))])

    def solves(self, scaled: ScaledProblem) -> bool:
        """Whether these features solve this problem's equation with no forcing, all over it."""
        if not torch.allclose(self.plane.cpu(), plane_map(scaled), 1e-13, 1e-13):
            return False
        share = torch.linspace(0.02, 1, 50, dtype=torch.float64, device=self.cuts.device)
        on_cuts = torch.lerp(self.cuts[:, :2], self.cuts[:, 2:], share[:, None, None])
        points = torch.cat([self.poles[:, :2], self.holes[:, :2], on_cuts.flatten(0, 1)])
        return not len(points) or bool(
            scaled.domain.distance(points @ self.plane.inverse()).min() > 0
        )

    def sampler(self, scaled: ScaledProblem, ratio: float) -> PoleSampler:
        places = torch.cat([self.poles, self.holes])[:, :2]
        shares = torch.ones_like(places[:, 0])
        shares[len(self.poles) :] = self.order
        # A walk adds up many TD errors inside, and only one on the boundary. Weighed alike, a hard
        # boundary would be met by giving up the forcing.
        factor = 10 if scaled.statement.forcing.constant is None else 100
        return PoleSampler(scaled, self.plane, places, shares, factor * ratio**0.5)

    def label(self) -> str:
        return "singular"

    def describe(self) -> dict[str, Any]:
        tables = {name: table.tolist() for name, table in self.named_buffers()}
        sizes = {"order": self.order, "radius": self.radius, "degree": self.degree}
        return {"kind": "singular", **tables, **sizes}

    def _tables(self, state: Tensor) -> list[Tensor]:
        """The features, in blocks [B, n]."""
        x, y = (state @ self.plane).split(1, 1)
        tables = [part[:, 2:] for part in _powers(x / self.radius, y / self.radius, self.degree)]
        if len(self.poles):
            tables += _inverse(x, y, self.poles)
        if len(self.cuts):
            a, b, c, d = (v - self.cuts[:, n] for n, v in enumerate((x, y, x, y)))
            tables.append(torch.atan2(b * c - a * d, a * c + b * d))
        if len(self.holes):
            real, imaginary = _inverse(x, y, self.holes)
            tables.append((real.square() + imaginary.square()).log())
            powers = _powers(real[..., None], imaginary[..., None], self.order)
            tables += [part.flatten(1) for part in powers]
        return tables


def _inverse(x: Tensor, y: Tensor, poles: Tensor) -> list[Tensor]:
    """The two parts [B, P] of the conjugate of δ/(z − p)."""
    x, y = x - poles[:, 0], y - poles[:, 1]
    factor = poles[:, 2] / torch.addcmul(x * x, y, y)
    return [x * factor, y * factor]


def _powers(x: Tensor, y: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The two parts [..., count] of z, z², …, from those [..., 1] of z."""
    while (have := x.shape[-1]) < count:
        a, b, c, d = x[..., : count - have], y[..., : count - have], x[..., -1:], y[..., -1:]
        x, y = torch.cat([x, a * c - b * d], -1), torch.cat([y, a * d + b * c], -1)
    return x, y
