"""Random manufactured problems with awkward features, for the gauntlet."""

import math
import random
from typing import Any

import sympy
import torch

import fktorch as fk
from fktorch.formulas import Formula

SHAPES = ["box", "box", "ball", "shell", "l-shape", "holed", "rooms", "slit"]
FEATURES = ["none", "bump", "wall bump", "waves", "layer", "front", "cycle", "pulse"]
TERMS = ["drift", "absorption", "varying", "anisotropic", "growth", "cubic", "gradient"]


class Draw:
    """One problem. It is made in coordinates z of about [−1, 1], and then put into random units."""

    def __init__(self, seed: int) -> None:
        self.chance = chance = random.Random(seed)
        self.dim = dim = chance.choice([1, 1, 2, 2, 2, 2, 3, 3, 4, 6])
        self.timed = chance.random() < (0.45 if dim <= 2 else 0.15)
        self.shape = chance.choice(SHAPES[: 2 if dim == 1 else 4 if dim > 3 else None])
        features = FEATURES[: None if self.timed else -2]
        self.feature = chance.choice(features) if dim + self.timed <= 3 else "none"
        self.terms = [term for term in TERMS[:4] if chance.random() < 0.35]
        self.terms += chance.choice([[], [], [], *([term] for term in TERMS[4:])])
        self.walls = chance.choice(["value", "value", "robin", "mixed", "weak robin"])
        self.length, self.horizon = (float(f"{10 ** chance.uniform(-3, 3):.2g}") for _ in range(2))
        self.origin = self.length * chance.choice([0, 0, 1, 7])
        self.size = float(f"{10 ** chance.uniform(-4, 4):.2g}")
        self.level = chance.choice([0, 0, 0, 3])
        self.x = sympy.symbols(f"x1:{dim + 1}", real=True)
        self.z = [(x - self.origin) / self.length for x in self.x]
        self.t = sympy.Symbol("t", real=True)

    def __str__(self) -> str:
        kind = [f"{self.dim}-D {self.shape}", *["time"] * self.timed, *self.terms]
        return ", ".join([*kind, f"{self.walls} walls", self.feature])

    def problem(self) -> fk.Problem:
        chance, length, z = self.chance, self.length, self.z
        domain, u = self._domain(), self.size * (self.level + self._smooth() + self._feature())
        # The diffusion crosses the domain about once in the horizon, or less.
        unit = length**2 / self.horizon * chance.choice([1, 0.1] if self.timed else [1])
        diffusion = [unit * (1 + 0.5 * sympy.sin(sum(z)) * int("varying" in self.terms))] * self.dim
        if "anisotropic" in self.terms:
            diffusion = [a * chance.uniform(0.3, 1) for a in diffusion]
        rate, speed = unit / length**2, chance.uniform(1, 8) * int("drift" in self.terms)
        drift = [speed * unit / length * sympy.cos(w) for w in [*z[1:], z[0]]]
        if self.feature == "layer":
            drift[0] = -diffusion[0] / self._layer / length
        absorption = rate * (2 + sympy.cos(z[0])) * int("absorption" in self.terms)
        absorption -= (
            rate * chance.uniform(1, 3 if self.timed else 40) * int("growth" in self.terms)
        )
        slope = [u.diff(x) for x in self.x]
        parts = zip(diffusion, drift, slope, self.x, strict=True)
        source = sum(a * du.diff(x) + b * du for a, b, du, x in parts)
        forcing = text(source - absorption * u - u.diff(self.t))
        if "cubic" in self.terms:
            forcing += f" + {rate / self.size**2} * (u^3 - ({text(u)})^3)"
        # Burgers' term would give a steady problem several solutions, so there it is squared.
        if "gradient" in self.terms and self.timed:
            factor = rate * length / self.size / 2
            forcing += f" + {factor} * (u * grad[0] - ({text(u * slope[0])}))"
        elif "gradient" in self.terms:
            factor = rate * length**2 / self.size / 4
            forcing += f" + {factor} * (grad[0]^2 - ({text(slope[0])})^2)"
        initial = {"horizon": self.horizon, "initial": text(u.subs(self.t, 0))}
        isotropic = "anisotropic" not in self.terms
        return fk.Problem(
            domain,
            forcing,
            self._boundary(domain, u),
            exact=text(u),
            diffusion=text(diffusion[0]) if isotropic else list(map(text, diffusion)),
            drift=list(map(text, drift)),
            absorption=text(absorption),
            time=initial if self.timed else None,
        )

    def _domain(self) -> fk.Domain:
        dim, gap = self.dim, 10 ** self.chance.uniform(-4, -2)

        def place(first: list[float], rest: float) -> list[float]:
            return [self.origin + self.length * z for z in [*first, *[rest] * dim][:dim]]

        box, middle = fk.Box(place([], -1), place([], 1)), place([], 0)
        if self.shape == "ball":
            return fk.Ball(middle, self.length)
        if self.shape == "shell":
            return fk.Shell(middle, 0.4 * self.length, self.length)
        if self.shape == "holed":
            return box - fk.Ball(place([0.3], 0), 0.25 * self.length)
        removed = {
            "l-shape": ([0, 0], []),
            "rooms": ([0.2 - gap], [0.2 + gap]),
            "slit": ([0.2 - gap, 0], [0.2 + gap]),
        }.get(self.shape)
        return box - fk.Box(place(removed[0], -2), place(removed[1], 2)) if removed else box

    def _smooth(self) -> Any:
        """Two ridge functions. Across a thin wall, the sum jumps."""
        chance, inputs = self.chance, self.z + [self.t / self.horizon] * self.timed
        u: Any = 0
        for profile in chance.choices([sympy.sin, sympy.tanh, lambda s: sympy.exp(s / 2)], k=2):
            way = [round(chance.gauss(0, 2 / len(inputs) ** 0.5), 2) for _ in inputs]
            u += profile(sum(w * z for w, z in zip(way, inputs, strict=True)) + chance.random())
        side = Side(self.z[0] - 0.2)
        if self.shape == "slit":  # It has three continuous derivatives where the slit ends.
            return u + side * (1 + Side(self.z[1])) * self.z[1] ** 4
        return u + side * int(self.shape == "rooms")

    def _feature(self) -> Any:
        chance, z, t = self.chance, self.z, self.t / self.horizon
        width = 10 ** chance.uniform(-3, -1.3)
        if self.feature in ("bump", "wall bump"):
            center = [-0.6 if self.feature == "bump" else -1, *[chance.uniform(-0.3, 0)] * 2]
            if self.feature == "wall bump" and self.shape in ("ball", "shell"):
                center = [-1, 0, 0]
            square = sum((a - b) ** 2 for a, b in zip(z, center, strict=False)) / width**2
            # It is felt far away, as a small source or patch is.
            far = [-sympy.sqrt(1 + square) * width, -sympy.log(1 + square) / 4]
            return [*far, 0.3 / width / sympy.sqrt(1 + square)][self.dim - 1]
        if self.feature == "waves":
            number = chance.uniform(0.3, 1) * [200, 30, 8][self.dim + self.timed - 1]
            return sympy.sin(number * (z[0] + 0.6 * sum(z[1:])))
        if self.feature == "layer":
            self._layer = width if self.shape in ("ball", "shell") else width / 5
            return Exp((z[0] - 1) / self._layer)
        if self.feature == "front":
            steepness = 1 / width if self.dim + self.timed == 1 else chance.uniform(3, 12)
            return sympy.tanh(
                steepness * (z[0] + 0.4 + 0.3 * sum(z[1:]) - 0.5 * t * int(self.timed))
            )
        if self.feature == "cycle":
            periods = chance.uniform(0.3, 1) * (100 if self.dim == 1 else 20)
            return sympy.sin(2 * math.pi * periods * t) * (1 + z[0] / 3)
        if self.feature == "pulse":
            return sympy.erf((t - chance.uniform(0.1, 0.9)) / (width / 10)) * (1 + z[0] / 3)
        return 0

    def _boundary(self, domain: fk.Domain, u: Any) -> Any:
        if self.walls == "value":
            return text(u)
        robin = {"robin": 2, "mixed": 0, "weak robin": 0.01}[self.walls] / self.length
        held = {"where": f"abs({text(self.z[0])}) > 0.7", "value": text(u)}
        if self.dim == 1:
            held["where"] = f"{text(self.z[0])} > 0"
        return [held] * (self.walls == "mixed") + [
            {"flux": self.outflow(domain, u, robin), "robin": robin}
        ]

    def formula(self, expression: Any) -> Formula:
        return Formula(text(expression), self.dim, ("t",) * self.timed)

    def outflow(self, domain: fk.Domain, u: Any, robin: float = 0.0) -> Any:
        """∂u/∂n + robin·u, as a callable."""
        formulas = [self.formula(part) for part in (u, *(u.diff(x) for x in self.x))]

        def flux(x: torch.Tensor, t: torch.Tensor | None = None) -> torch.Tensor:
            value, *slopes = (formula(x, t=t) for formula in formulas)
            return (torch.stack(slopes, 1) * domain.project(x).normal).sum(1) + robin * value

        return flux


class Side(sympy.Function):
    """The sign of its argument, whose jump lies within a wall and so has no derivative."""

    def fdiff(self, argindex: int = 1) -> Any:
        return sympy.S.Zero


class Exp(sympy.Function):
    """SymPy would split a factor off its own exponential, which then overflows."""

    def fdiff(self, argindex: int = 1) -> Any:
        return self


def text(expression: Any) -> str:
    return str(expression).replace("Side", "sign").replace("Exp", "exp")
