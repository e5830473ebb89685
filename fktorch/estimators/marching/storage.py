"""The term in ∂u/∂t. Where the capacity depends on u, its integral, the enthalpy, is stepped.

So latent heat is taken up in full, however quickly a point passes through its range.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from fktorch.estimators.terms import Iterate
from fktorch.estimators.weak_form import WeakForm
from fktorch.formulas.antiderivative import Antiderivative
from fktorch.problems.laws import Tamed, laws_of

#: Of Newton's method, when a content is matched.
_MOST_STEPS = 40


class State(NamedTuple):
    """What a step starts from."""

    coefficients: Tensor  # [P, n]
    strengths: Tensor  # [S]
    #: [P, Q] the enthalpy over a typical capacity, which is u itself if that is constant.
    content: Tensor


class Storage:
    """capacity·∂u/∂t, as a factor that is smooth in u times the rate at which the content changes.

    Attributes:
        constant: Whether the capacity depends on neither u nor t.
    """

    def __init__(self, form: WeakForm, tamed: Tamed) -> None:
        self._form, self._side, self._trace = form, form.volume, form.volume.trace
        self._laws, material = laws_of(form.body.scaled).capacities, form.volume.material
        self._cells = {n: material.view_as(form.weight)[:, 0] == n for n in self._laws}
        self._smoothed = tamed.enthalpies
        self.constant = not self._side.medium.reads("capacity") & {"u", "t"}
        self._mass = form.mass() if self.constant else None

    def content(self, u: Tensor, exact: bool = False) -> Tensor:
        """[..., P, Q] from the values of u there."""
        tables = {n: law.exact for n, law in self._laws.items()} if exact else self._smoothed
        return self._by_material(tables, Antiderivative.__call__, u, u)

    def state(self, at: Iterate) -> State:
        return State(*at[:2], self.content(self._trace.of(*at[:2], False).value))

    def matching(self, content: Tensor, guess: Tensor, strengths: Tensor) -> State:
        """The state whose content has the same integrals against all the features.

        In each polytope that is the least of a convex function, found by damped Newton steps.
        """
        form, trace, x = self._form, self._trace, guess
        if not self._laws:
            singular = trace.of(0 * x, strengths, False).value
            return self.state(Iterate(form.projected(content - singular), strengths, None))
        for _ in range(_MOST_STEPS):
            u = trace.of(x, strengths, False).value
            errors = trace.tested(form.weight * (self.content(u) - content))
            step = -torch.linalg.solve(trace.gram(form.weight * self._shape(u)), errors)
            way = trace.of(step, 0 * strengths, False).value
            if way.abs().max() <= 1e-11 * (u.max() - u.min()) + 1e-14 * u.abs().max():
                break
            shares = 2 ** -torch.arange(0, 12, 0.7).to(u)
            tried = self.content(u + shares[:, None, None] * way)
            slopes = (form.weight * (tried - content) * way).sum(2)
            falling = slopes <= -0.3 * (errors * step).sum(1)
            falling[-1] = True
            x = x + shares[falling.int().argmax(0), None] * step
        return self.state(Iterate(x, strengths, None))

    def rates(self, at: Iterate, start: State, slopes: Tensor) -> Tensor:
        """[s, P, n] the term at the stages, whose changes `slopes` [s, s] turns into rates."""
        if self._mass is not None and not len(start.strengths):
            change = (at.coefficients - start.coefficients).permute(1, 2, 0)
            return (self._mass @ change @ slopes.T).permute(2, 0, 1)
        u = self._trace.of(*at[:2], False).value
        factor, rest = self._factors(at, u)
        rates = factor * torch.tensordot(slopes, self.content(u) - start.content, 1)
        if rest is not None:
            change = u - self._trace.of(*start[:2], False).value
            rates = rates + rest * torch.tensordot(slopes, change, 1)
        return self._trace.tested(self._form.weight * rates)

    def latent(self, at: Iterate, change: Tensor) -> Tensor:
        """[..., P, n] the change in content that goes with this small one, in the units of u."""
        if not self._laws:
            return change
        u, moved = (self._trace.of(x, at.strengths, False).value for x in (at[0], at[0] + change))
        gained = self.content(moved) - self.content(u)
        for number, law in self._laws.items():
            gained[..., self._cells[number], :] /= law.mean
        return self._form.projected(gained)

    def capacity(self, at: Iterate) -> Tensor:
        """[..., P, Q]."""
        if not self._laws:
            return self._side.value("capacity", at)
        u = self._trace.of(*at[:2], False).value
        factor, rest = self._factors(at, u)
        return factor * self._shape(u) + (0 if rest is None else rest)

    def mass(self, at: Iterate) -> Tensor:
        """[..., P, n, n] ∫ capacity·φ·φ."""
        if self._mass is not None:
            return self._mass
        return self._trace.gram(self._form.weight * self.capacity(at))

    def _shape(self, u: Tensor) -> Tensor:
        return self._by_material(self._smoothed, Antiderivative.slope, u, torch.ones_like(u))

    def _factors(self, at: Iterate, u: Tensor) -> tuple[Tensor, Tensor | None]:
        """a and b, such that the capacity is a times its law, plus b. None stands for 0."""
        side, typical = self._side, self._side.value("capacity", at)
        if not any(law.field.reads - {"u"} for law in self._laws.values()):
            return typical, None

        def read(values: Tensor) -> Tensor:
            return side.read(partial(side.medium.value, "capacity"), at, u=values)

        ends = u.new_full((2, *u.shape), side.medium.level)
        change, factor = torch.zeros_like(u), typical.expand_as(u)
        for number, law in self._laws.items():
            places, values = law.extremes
            ends[0][..., self._cells[number], :], ends[1][..., self._cells[number], :] = places
            change[..., self._cells[number], :] = float(values.diff())
        factor = (read(ends).diff(dim=0)[0] / change).where(change > 1e-9, factor)
        exact = {number: law.exact for number, law in self._laws.items()}
        shape = self._by_material(exact, Antiderivative.slope, u, torch.ones_like(u))
        return factor, read(u) - factor * shape

    def _by_material(
        self,
        tables: dict[int, Antiderivative],
        read: Callable[[Antiderivative, Tensor], Tensor],
        u: Tensor,
        elsewhere: Tensor,
    ) -> Tensor:
        if not tables:
            return elsewhere
        found = elsewhere.clone()
        for number, table in tables.items():
            found[..., self._cells[number], :] = read(table, u[..., self._cells[number], :])
        return found
