"""What lies far from the body of a problem with a value at infinity, in walkers' coordinates."""

import torch
from torch import Tensor

from fktorch.geometry.csg.tree import bodies_of
from fktorch.geometry.vectors import finite_bounds
from fktorch.problems.statement import Statement
from fktorch.problems.support import Support

#: Where there is no exact return, a walker has escaped once its chance to come back is this small.
_NEGLIGIBLE = 1e-5


class FarField:
    """A sphere around every wall, material and point source, in the metric of the far diffusion.

    Attributes:
        free: Whether only a constant diffusion acts outside it, so that u is harmonic there.
        length: The size of the smallest body, which steps beside it must resolve.
        reach: A walker further out than so many radii leaves, or returns to the sphere.
    """

    def __init__(self, statement: Statement, support: Support) -> None:
        frame, medium, dim = support.frame, statement.medium, support.dim
        bodies = [
            shape for shape in bodies_of(statement.domain) if _has_sides(shape.low, shape.high)
        ]
        materials = [shape for shape, _ in medium.materials if shape is not None]
        # A plate is as large as it is wide, and a wire as small as it is thick.
        widths = [float((s.high - s.low).sort().values[1]) / 2 for s in bodies or materials]
        self.length = min([support.thickness, *(width / frame.scale for width in widths)])

        margin = self.length * frame.scale / 2
        marks = [end for shape in bodies + materials for end in (shape.low, shape.high)]
        marks += [at + side * margin for at, _ in statement.point_sources for side in (-1, 1)]
        ends = (torch.stack(marks or [frame.low, frame.high]) - frame.center) / frame.scale
        low, high = finite_bounds(ends)
        self.center, half = (low + high) / 2, ((high - low) / 2).clamp_min(self.length / 2)

        rest = medium.materials[-1].fields
        spreading = rest["conductivity"] if medium.conducts else medium.diffusion.field
        far = frame.center.add(self.center + 2 * half, alpha=frame.scale)[None]
        self.free = (
            all(field.is_zero for field in (medium.forcing, rest["source"], rest["absorption"]))
            and spreading.constant is not None
            and all(shape.bounded for shape in bodies + materials)
            # Otherwise the domain is a union or an intersection that does not reach far at all.
            and bool(statement.domain.distance(far) < 0)
        )
        root = half.new_ones(dim).diag()
        if self.free:
            volatility = statement.diffusion(far, support.user(support.probes[:1])[1])
            root = volatility.apply(root).T
        #: [d, d] takes the unit sphere to this one, about its `center`.
        self.root = root * (root.pinverse().abs() @ half).norm()
        self._whiten = self.root.pinverse()
        self.radius = float(torch.linalg.matrix_norm(self.root, 2))
        self.reach = 1.25 if self.free else max(_NEGLIGIBLE ** (1 / (2 - dim)), 10 / self.radius)

    def whitened(self, x: Tensor) -> Tensor:
        """Positions [N, d] in coordinates in which the sphere is the unit sphere."""
        return (x - self.center.to(x)) @ self._whiten.T.to(x)

    def return_chance(self, x: Tensor) -> Tensor:
        """[N] the weight with which walkers from positions [N, d] come back to the sphere."""
        chance = self.whitened(x).norm(dim=1).clamp_min(1) ** (2 - x.shape[1])
        return chance if self.free else torch.ones_like(chance)


def _has_sides(low: Tensor, high: Tensor) -> bool:
    return bool(low.isfinite().any() or high.isfinite().any())
