"""The gauntlet's problems with materials, ranges, obstacles, periods, free levels and modes."""

import itertools
import math
import random
import re
from typing import Any

import numpy as np
import sympy
import torch
from scipy.optimize import brentq
from scipy.special import jv

import fktorch as fk
from experiments.benchmarks.draws import Draw, text


class Kind(Draw):
    """It takes a draw's units and smooth functions, and states a problem of its own."""

    dims, shapes, may_be_timed = (1, 2, 2, 3), ("box", "ball", "holed", "l-shape"), False

    def __init__(self, seed: int) -> None:
        super().__init__(seed)
        self.dim = self.chance.choice(self.dims)
        self.shape = self.chance.choice(self.shapes) if self.dim > 1 else "box"
        self.timed = self.may_be_timed and self.dim < 3 and self.chance.random() < 0.4
        self.x = sympy.symbols(f"x1:{self.dim + 1}", real=True)
        self.z = [(x - self.origin) / self.length for x in self.x]
        #: A diffusion that crosses the domain about once in the horizon.
        self.unit = self.length**2 / self.horizon

    def __str__(self) -> str:
        return ", ".join(
            [type(self).__name__.lower(), f"{self.dim}-D {self.shape}"] + ["time"] * self.timed
        )

    def laplacian(self, u: Any) -> Any:
        return sum(u.diff(x, 2) for x in self.x)

    def along(self, drift: list[Any], u: Any) -> Any:
        return sum(b * u.diff(x) for b, x in zip(drift, self.x, strict=True))

    def time(self, u: str) -> dict[str, Any] | None:
        initial = re.sub(r"\bt\b", "0", u)
        return {"horizon": self.horizon, "initial": initial} if self.timed else None


class Materials(Kind):
    """u is 0 on the interface, and its slope on either side goes as one over the conductivity."""

    may_be_timed = True

    def problem(self) -> fk.Problem:
        chance, z, domain = self.chance, self.z, self._domain()
        if self.dim > 1 and chance.random() < 0.5:
            level = sum((a + 0.3) ** 2 for a in z) - 0.16
            inner: Any = fk.Ball(self.origin - 0.3 * self.length, 0.4 * self.length, dim=self.dim)
        else:
            high = [self.origin - 0.3 * self.length] + [math.inf] * (self.dim - 1)
            level, inner = z[0] + 0.3, fk.Box([-math.inf] * self.dim, high)
        contrast, stores = 10 ** chance.uniform(-2, 3), chance.uniform(0.3, 3)
        outside = self.size * level * (2 + self._smooth() / 3)
        inside, spread = outside / contrast, self.unit * self.laplacian(outside)
        exact = (
            f"{self.size * self.level} + where({text(level)} < 0, {text(inside)}, {text(outside)})"
        )
        material = {"domain": inner, "conductivity": contrast * self.unit, "capacity": stores}
        return fk.Problem(
            domain,
            boundary=exact,
            exact=exact,
            conductivity=self.unit,
            source=text(outside.diff(self.t) - spread),
            materials=[material | {"source": text(stores * inside.diff(self.t) - spread)}],
            time=self.time(exact),
        )


class Cooling(Kind):
    """Convection, and perhaps radiation."""

    may_be_timed = True

    def problem(self) -> fk.Problem:
        domain, exact = self._domain(), self.size * (4 + self._smooth() / 2)
        film = 10 ** self.chance.uniform(-2, 2) / self.length
        glow = self.chance.choice([0, 1e-3]) / self.length / self.size**3
        linear, known = self.outflow(domain, exact, film), self.formula(exact)

        def radiating(x: torch.Tensor, u: torch.Tensor, t: Any = None) -> torch.Tensor:
            return self.unit * (linear(x, t) + glow * (known(x, t=t) ** 4 - u**4))

        def plain(x: torch.Tensor, t: Any = None) -> torch.Tensor:
            return self.unit * linear(x, t)

        wall = {"flux": radiating if glow else plain, "convection": self.unit * film, "ambient": 0}
        return fk.Problem(
            domain,
            boundary=wall,
            exact=text(exact),
            conductivity=self.unit,
            source=text(exact.diff(self.t) - self.unit * self.laplacian(exact)),
            time=self.time(text(exact)),
        )


class Source(Kind):
    """A point source."""

    dims = (2, 2, 3)

    def problem(self) -> fk.Problem:
        at, smooth = self.chance.uniform(-0.5, -0.2), self.size * self._smooth()
        square = sum((a - at) ** 2 for a in self.z)
        green = -sympy.log(square) if self.dim == 2 else 1 / sympy.sqrt(square)
        strength = 4 * math.pi * self.size * self.unit * self.length ** (self.dim - 2)
        exact = text(smooth + self.size * green)
        return fk.Problem(
            self._domain(),
            text(self.unit * self.laplacian(smooth)),
            exact,
            exact=exact,
            conductivity=self.unit,
            point_sources=[
                {"at": [self.origin + at * self.length] * self.dim, "strength": strength}
            ],
        )


class Exterior(Kind):
    """The field of a charge within a body, with a value at infinity."""

    dims, shapes = (3,), ("box", "ball")

    def problem(self) -> fk.Problem:
        square = sum((a - self.chance.uniform(-0.3, 0.3)) ** 2 for a in self.z)
        far = self.size * self.level
        exact = text(far + self.size / sympy.sqrt(square))
        return fk.Problem(fk.Space(3) - self._domain(), 0, exact, exact=exact, infinity=far)


class Family(Kind):
    """One parameter in the diffusion, and perhaps one that shifts a wave."""

    dims, shapes, may_be_timed = (1, 1, 2, 2, 3, 5), ("box", "ball"), True

    def problem(self) -> fk.Problem:
        k, p = sympy.symbols("k p", real=True)
        ranges = {"k": [1, self.chance.choice([2, 10, 100])], "p": self.chance.choice([1, [0, 3]])}
        u = self.size * (self.level + self._smooth() / k + sympy.sin(2 * self.z[0] + p))
        return fk.Problem(
            self._domain(),
            text(k * self.unit * self.laplacian(u) - u.diff(self.t)),
            text(u),
            exact=text(u),
            diffusion=text(k * self.unit),
            parameters=ranges,
            time=self.time(text(u)),
        )


class Obstacle(Kind):
    """u rests on the obstacle in a ball, which may grow, and leaves it with no kink."""

    dims, shapes, may_be_timed = (1, 1, 2, 2, 4), ("box", "ball"), True

    def problem(self) -> fk.Problem:
        square = sum(a**2 for a in self.z) - self.chance.uniform(0.1, 0.25) * self.dim**0.5
        square -= 0.1 * self.t / self.horizon * int(self.timed)
        floor, gap = self.size * self._smooth(), self.size * square**2
        exact = f"{text(floor)} + ({text(square)} > 0) * ({text(gap)})"
        own, lifted = (text(self.unit * self.laplacian(v) - v.diff(self.t)) for v in (floor, gap))
        pressed = self.size / self.horizon
        return fk.Problem(
            self._domain(),
            f"{own} + where({text(square)} > 0, {lifted}, {pressed})",
            exact,
            exact=exact,
            diffusion=self.unit,
            obstacle=text(floor),
            time=self.time(exact),
        )


class Periodic(Kind):
    dims, shapes, may_be_timed = (1, 2, 2, 2, 3, 5), ("box", "holed"), True

    def problem(self) -> fk.Problem:
        chance, domain, plain = self.chance, self._domain(), self.z
        joined = [n == 0 or chance.random() < 0.6 for n in range(self.dim)]
        waves = [chance.choice([1, 1, 2]) * sympy.pi * z + chance.random() for z in plain]
        self.z = [sympy.sin(w) if j else z for z, w, j in zip(plain, waves, joined, strict=True)]
        u = self.size * (self.level + self._smooth())
        speed = chance.choice([0, 3]) * self.unit / self.length
        drift, rate = [speed * sympy.cos(z) for z in self.z], chance.uniform(0.1, 3) / self.horizon
        forcing = self.unit * self.laplacian(u) + self.along(drift, u) - rate * u - u.diff(self.t)
        return fk.Problem(
            domain,
            text(forcing),
            None if all(joined) and self.shape == "box" else text(u),
            exact=text(u),
            diffusion=self.unit,
            drift=list(map(text, drift)),
            absorption=rate,
            periodic=[f"x{n + 1}" for n in range(self.dim) if joined[n]],
            time=self.time(text(u)),
        )


class Potential(Kind):
    """Two wells, with a barrier of up to 12 kT."""

    dims, shapes, may_be_timed = (1, 2, 2, 3, 6), ("box", "ball"), True

    def energy(self) -> list[Any]:
        """The potential's term for each axis."""
        first = self.chance.uniform(1, 12) * (2 * self.z[0] ** 2 - 1) ** 2 + self.z[0] / 2
        return [first, *(self.chance.uniform(0.5, 6) * z**2 for z in self.z[1:])]

    def problem(self) -> fk.Problem:
        energy, u = sum(self.energy()), self.size * (self.level + self._smooth())
        force = [-energy.diff(x) for x in self.x]
        return fk.Problem(
            self._domain(),
            text(self.unit * (self.laplacian(u) + self.along(force, u)) - u.diff(self.t)),
            text(u),
            exact=text(u),
            diffusion=self.unit,
            potential=text(energy),
            time=self.time(text(u)),
        )


class Density(Potential):
    """The stationary Fokker–Planck equation, with walls that no probability crosses."""

    dims, shapes, may_be_timed = (1, 1, 2, 2, 3, 4), ("box",), False

    def problem(self) -> fk.Problem:
        domain, terms, total = self._domain(), self.energy(), 1.0
        if periodic := self.chance.random() < 0.4:
            terms = [self.chance.uniform(0.3, 3) * sympy.cos(sympy.pi * z + 1) for z in self.z]
        nodes, weights = np.polynomial.legendre.leggauss(200)
        for term, x in zip(terms, self.x, strict=True):
            values = sympy.lambdify(x, term)(self.origin + self.length * nodes)
            total *= self.length * float(np.exp(-values) @ weights)
        energy = sum(terms)
        return fk.Problem(
            domain,
            boundary=None if periodic else {"flux": 0, "robin": self.outflow(domain, energy)},
            exact=f"exp(-({text(energy)})) / {total}",
            diffusion=self.unit,
            drift=[text(self.unit * energy.diff(x)) for x in self.x],
            absorption=text(-self.unit * self.laplacian(energy)),
            periodic=[f"x{n + 1}" for n in range(self.dim)] if periodic else None,
            normalize={"integral": 1},
        )


class Neumann(Kind):
    """u less its level is odd about the middle, so its mean is known."""

    dims, shapes = (1, 2, 2, 3, 4, 6), ("box", "ball", "shell")

    def problem(self) -> fk.Problem:
        domain, u = self._domain(), self._smooth()
        mirrored = u.subs({x: 2 * self.origin - x for x in self.x}, simultaneous=True)
        u = self.size * (self.level + u - mirrored)
        speed = self.chance.choice([0, 0, 2]) * self.unit / self.length
        drift = [speed * sympy.cos(z) for z in [*self.z[1:], self.z[0]]]
        return fk.Problem(
            domain,
            text(self.unit * self.laplacian(u) + self.along(drift, u)),
            {"flux": self.outflow(domain, u)},
            exact=text(u),
            diffusion=self.unit,
            drift=list(map(text, drift)),
            normalize={"mean": self.size * self.level},
        )


class Feeding(Kind):
    """A negative Robin coefficient, against an absorption or in time."""

    dims, shapes, may_be_timed = (1, 2, 2, 3, 5), ("box", "ball", "shell"), True

    def problem(self) -> fk.Problem:
        domain, u = self._domain(), self.size * (self.level + self._smooth())
        robin, rate = -self.chance.uniform(0.05, 0.5), self.chance.uniform(1, 3) * self.dim
        robin, rate = robin / self.length, rate / self.horizon
        return fk.Problem(
            domain,
            text(self.unit * self.laplacian(u) - rate * u - u.diff(self.t)),
            {"flux": self.outflow(domain, u, robin), "robin": robin},
            exact=text(u),
            diffusion=self.unit,
            absorption=rate,
            time=self.time(text(u)),
        )


class Modes(Kind):
    """Operators whose `eigenvalues` are known: in a box, in a ball and in a harmonic well."""

    dims, shapes = (1, 2, 2, 2, 3, 4, 7), ("box", "box", "ball", "well")

    def problem(self) -> fk.Problem:
        count = self.chance.randint(1, 8 if self.dim < 4 else 3)
        given, values = {"ball": self._ball, "well": self._well}.get(self.shape, self._box)()
        shift = self.chance.choice([0, 0, -5, 30])
        self.eigenvalues = [(value + shift) / self.horizon for value in sorted(values)[:count]]
        given["absorption"] = text((given.get("absorption", 0) + shift) / self.horizon)
        return fk.Problem(**given)

    def _box(self) -> tuple[dict[str, Any], list[float]]:
        given: dict[str, Any] = {"boundary": [], "periodic": [], "diffusion": [], "drift": []}
        ladders, orders = [], range(9 if self.dim < 4 else 3)
        for axis, z in enumerate(self.z):
            kind = self.chance.choice(["value", "value", "flux", "periodic"])
            a = self.chance.choice([1, 1, 0.3]) if self.dim < 4 else 1
            b = self.chance.choice([0, 0, 3]) * (kind == "value")
            given["diffusion"].append(a * self.unit)
            given["drift"].append(b * self.unit / self.length)
            if kind == "periodic":
                given["periodic"].append(f"x{axis + 1}")
            else:
                given["boundary"].append({"where": f"abs({text(z)}) > 1 - 1e-9", kind: 0})
            halves = {"value": [n + 1 for n in orders], "flux": list(orders)}
            halves["periodic"] = [(n + 1) // 2 * 2 for n in orders]
            ladders.append([a * (n * math.pi / 2) ** 2 + b**2 / (4 * a) for n in halves[kind]])
        return given | {"domain": self._domain()}, [
            sum(each) for each in itertools.product(*ladders)
        ]

    def _ball(self) -> tuple[dict[str, Any], list[float]]:
        dim, values, grid = self.dim, [], np.arange(1, 16, 0.05)
        for n in range(6):
            order = n + dim / 2 - 1
            repeats = math.comb(n + dim - 1, n) - (math.comb(n + dim - 3, n - 2) if n > 1 else 0)
            for start in grid[:-1][np.diff(np.sign(jv(order, grid))) != 0]:
                zero = brentq(lambda k, v=order: jv(v, k), start, start + 0.05, xtol=1e-14)
                values += [zero**2] * repeats
        return {"domain": self._domain(), "boundary": 0, "diffusion": self.unit}, values

    def _well(self) -> tuple[dict[str, Any], list[float]]:
        rates = [self.chance.choice([4, 4, 5, 9]) for _ in self.z]
        quanta = itertools.product(range(8 if self.dim < 4 else 3), repeat=self.dim)
        values = [sum(r * (2 * n + 1) for r, n in zip(rates, each, strict=True)) for each in quanta]
        given = {"domain": fk.Space(self.dim), "region": self._domain(), "diffusion": self.unit}
        return given | {
            "absorption": sum((r * z) ** 2 for r, z in zip(rates, self.z, strict=True))
        }, values


class Axis(Kind):
    """A cylinder or a sphere, solid or hollow. u is even in the radius."""

    dims, shapes, may_be_timed = (1, 1, 2), ("box",), True

    def problem(self) -> fk.Problem:
        power, r = 1 if self.dim > 1 else self.chance.choice([1, 2]), self.x[0]
        inner = self.length * self.chance.choice([0, 0, 1e-3, 0.3])
        low, high = self.origin - self.length, self.origin + self.length
        self.z[0] = 2 * (r / self.length) ** 2 - 1
        u = self.size * (self.level + self._smooth())
        spread = self.unit * (self.laplacian(u) + power * sympy.expand(u.diff(r) / r, deep=False))
        return fk.Problem(
            fk.Box([inner, low][: self.dim], [self.length, high][: self.dim]),
            boundary=text(u),
            exact=text(u),
            coordinates=("cylindrical", "spherical")[power - 1],
            conductivity=self.unit,
            source=text(u.diff(self.t) - spread),
            time=self.time(text(u)),
        )


class Unbounded(Kind):
    """A half-space. In time u grows far away, and otherwise it is the field of a dipole beyond."""

    dims, shapes, may_be_timed = (1, 2, 2, 2, 3), ("box",), True

    def problem(self) -> fk.Problem:
        chance, z, rate = self.chance, self.z, 0.0
        u = (z[0] + 1.5) / sum((a + 1.5 * (not n)) ** 2 for n, a in enumerate(z)) ** (self.dim / 2)
        if self.timed or self.dim == 1:
            u = sympy.sqrt(1 + sum(a**2 for a in z)) + sympy.tanh(
                z[0] - self.t / self.horizon * int(self.timed)
            )
            rate = chance.uniform(0.1, 3) / self.horizon
        u = self.size * (self.level + u)
        low = [self.origin - self.length] + [-math.inf] * (self.dim - 1)
        forcing = self.unit * self.laplacian(u) - rate * u - u.diff(self.t)
        return fk.Problem(
            fk.Box(low, [math.inf] * self.dim),
            text(forcing) if rate else 0,
            text(u),
            exact=text(u),
            diffusion=self.unit,
            absorption=rate,
            region=self._domain(),
            time=self.time(text(u)),
        )


class Tail(Kind):
    """A front that lies up to six deviations from the region."""

    dims, shapes = (1, 1, 2), ("box",)

    def problem(self) -> fk.Problem:
        self.timed, gap = True, self.chance.uniform(1, 6) * 2**0.5
        distance = (gap + self.dim**0.5) - sum(self.z) / self.dim**0.5
        u = self.size * (1 - sympy.erf(distance / (2 * sympy.sqrt(self.t / self.horizon)))) / 2
        return fk.Problem(
            fk.Space(self.dim),
            exact=text(u),
            diffusion=self.unit,
            region=self._domain(),
            time={"horizon": self.horizon, "initial": f"{self.size} * ({text(distance)} < 0)"},
        )


class SmallBody(Kind):
    """The field of a held ball that is up to a thousand times smaller than the domain."""

    dims, shapes = (2, 2, 3), ("box", "ball")

    def problem(self) -> fk.Problem:
        at, radius = self.chance.uniform(-0.3, 0.3), 10 ** self.chance.uniform(-3, -1)
        square = sum((a - at) ** 2 for a in self.z)
        green = (
            sympy.log(square) / math.log(radius**2)
            if self.dim == 2
            else radius / sympy.sqrt(square)
        )
        exact = text(self.size * (self.level + green))
        body = fk.Ball(self.origin + at * self.length, radius * self.length, dim=self.dim)
        return fk.Problem(self._domain() - body, 0, exact, exact=exact)


class Steepening(Kind):
    """A conductivity that rises or falls with the gradient."""

    dims, shapes = (1, 2, 2), ("box", "ball", "holed")

    def problem(self) -> fk.Problem:
        u, power = self.size * (self.level + self._smooth()), self.chance.choice([-0.4, -0.25, 0.5])
        slope = (self.length / self.size) ** 2
        k = self.unit * (1 + slope * sum(u.diff(x) ** 2 for x in self.x)) ** power
        return fk.Problem(
            self._domain(),
            boundary=text(u),
            exact=text(u),
            conductivity=f"{self.unit} * (1 + {slope} * dot(grad, grad))^{power}",
            source=text(-sum((k * u.diff(x)).diff(x) for x in self.x)),
        )


class Population(Kind):
    """Growth at a rate that varies in space. One state is positive and stable, and 0 is not."""

    dims, shapes = (1, 2, 2), ("box",)

    def problem(self) -> fk.Problem:
        crowding = self.chance.uniform(3, 40) / self.horizon
        shape = sympy.prod(sympy.cos(sympy.pi * z / 2) for z in self.z)
        rate = self.dim * math.pi**2 / 4 / self.horizon + crowding * shape
        return fk.Problem(
            self._domain(),
            f"u * ({crowding / self.size} * u - ({text(rate)}))",
            0,
            exact=text(self.size * shape),
            diffusion=self.unit,
        )


KINDS = [Materials, Cooling, Source, Exterior, Family, Obstacle, Periodic, Potential, Density]
KINDS += [Neumann, Feeding, Modes, Modes]
KINDS += [Axis, Unbounded, Tail, SmallBody, Steepening, Population]


def draw(seed: int) -> Draw:
    """A plain one for an even seed, and otherwise one of the kinds."""
    return random.Random(f"kind {seed}").choice(KINDS)(seed) if seed % 2 else Draw(seed)
