"""The accuracy benchmark's problems, and the one score that every solver gets."""

from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor

import fktorch as fk
from fktorch.io.problem.builtin import builtin_names

#: From float64 points [N, d] to values [N].
Function = Callable[[Tensor], Tensor]

FILES = ("l-shape-laplace", "l-shape-torsion", "mixed-rectangle")
FILES += ("sines-5d", "heat-4d", "cubic-2d", "layer-100", "burgers")
PROBLEMS = (*builtin_names(), *FILES)
#: Where there is no exact solution. The torsion values are themselves only good to 2e-5.
POINT_VALUES = {
    "l-shape-laplace": {(0.99, 0.99): 1.0267919261},
    "l-shape-torsion": {(-0.5, -0.5): 0.13105, (-0.5, 0.5): 0.10236},
}


def load(name: str) -> fk.Problem:
    folder = Path(__file__).parents[1] / "problems"
    return fk.load_problem(folder / f"{name}.yaml" if name in FILES else name)


def cole_hopf(x: Tensor, t: Tensor, viscosity: float = 0.01 / torch.pi) -> Tensor:
    """`burgers` at positions [N, 1] and times [N], as a Gaussian mean of its initial value."""
    noise = torch.linspace(-14, 14, 501, dtype=torch.float64)
    start = torch.pi * (x - (2 * viscosity * t[:, None]).sqrt() * noise)
    weight = (-start.cos() / (2 * torch.pi * viscosity) - noise**2 / 2).softmax(1)
    return -(weight * start.sin()).sum(1)


class Scorer:
    """Relative L2 error on fixed uniform points, or the largest error at `POINT_VALUES`."""

    def __init__(self, name: str) -> None:
        problem = load(name)
        domain, generator = problem.domain, torch.Generator().manual_seed(271828)
        self.pointwise, self.inner = name in POINT_VALUES, None
        if self.pointwise:
            self.points = torch.tensor(list(POINT_VALUES[name]), dtype=torch.float64)
            self.exact = self.points.new_tensor(list(POINT_VALUES[name].values()))
            return
        # Errors gather at singular points in 2-D, and on the committor at r < 1.1, which holds
        # only one point in 640.
        count = 2**18 if problem.dim == 2 else 2**16
        if isinstance(domain, fk.Shell):
            count = 2**20
            self.inner = fk.Ball(domain.center, domain.inner).sample_boundary(4096, generator)
        self.points = domain.sample(count, generator)
        t = None
        if problem.horizon is not None:
            t = problem.horizon * torch.rand(count, generator=generator, dtype=torch.float64)
        exact = problem.exact or cole_hopf
        self.exact = exact(self.points, t=t)
        self.points = self.points if t is None else torch.column_stack([self.points, t])

    def __call__(self, function: Function) -> dict[str, float]:
        """`error` and, in a shell, `inner_mean`, the mean on the inner sphere."""
        with torch.no_grad():
            gap = torch.cat([function(part) for part in self.points.split(2**14)]) - self.exact
            error = gap.abs().max() if self.pointwise else gap.norm() / self.exact.norm()
            inner = {} if self.inner is None else {"inner_mean": float(function(self.inner).mean())}
        return {"error": float(error), **inner}

    def best_constant(self) -> float | None:
        """What a solver scores for learning nothing but the mean."""
        mean = self.exact.mean()
        return None if self.pointwise else self(lambda x: mean.expand(len(x)))["error"]
