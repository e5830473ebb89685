"""The differential operators of formulas."""

from functools import partial
from typing import NamedTuple

from fktorch.errors import InputError
from fktorch.formulas.symbolic import arrays
from fktorch.formulas.symbolic.arrays import Array, filled, summed
from fktorch.formulas.symbolic.calculus import TIME, along
from fktorch.formulas.symbolic.nodes import Node, combination, terms, variable
from fktorch.formulas.symbolic.numbers import Number

#: The highest orders, in space and in time.
MOST_ORDERS = (4, 2)
NAMES = ("dt", "dx", "dy", "dz", "grad", "div", "curl", "laplace", "hessian")


class Operators(NamedTuple):
    """With a `power`, x is a radius, of which a volume holds that power."""

    dim: int
    timed: bool
    power: int = 0

    def apply(self, name: str, a: Array) -> Array:
        if name == "dt" and not self.timed:
            raise InputError("dt needs a problem with `time`")
        axis = TIME if name == "dt" else "xyz".find(name[1:]) if len(name) == 2 else None
        if axis is not None and axis >= self.dim:
            raise InputError(f"there is no {name} in {self.dim}-D")
        space, time = a.orders
        orders = space + {"dt": 0, "laplace": 2, "hessian": 2}.get(name, 1), time + (name == "dt")
        if orders[0] > MOST_ORDERS[0] or orders[1] > MOST_ORDERS[1]:
            raise InputError(
                "derivatives go up to the fourth order in space and the second in time; "
                "give a part of this an unknown and an equation of its own"
            )
        if self.power and name in ("hessian", "curl"):
            raise InputError(f"{name} cannot go with coordinates; write it out with dx and dy")
        if self.power and len(a.shape) > (name == "div") and axis is None:
            raise InputError(
                f"with coordinates, {name} of {a.kind} lacks the terms of the turning axes; "
                "write out each component"
            )
        if axis is None:
            return getattr(self, f"_{name}")(a)._replace(orders=orders)
        return arrays.elementwise(partial(_along, axis), a)._replace(orders=orders)

    def _grad(self, a: Array) -> Array:
        return filled([*a.shape, self.dim], lambda *at: _along(at[-1], a.entries[at[:-1]]))

    def _hessian(self, a: Array) -> Array:
        if a.shape:
            raise InputError(f"hessian takes a scalar, not {a.kind}")
        return self._grad(self._grad(a))

    def _div(self, a: Array) -> Array:
        if self.dim == 1 and not a.shape:
            return arrays.scalar(self._divergence(a.numbers))
        if a.shape[-1:] != (self.dim,):
            raise InputError(f"div takes a vector or rows of {self.dim} entries, not {a.kind}")
        return filled(a.shape[:-1], lambda *row: self._divergence(list(a.entries[row])))

    def _laplace(self, a: Array) -> Array:
        def entry(number: Number) -> Number:
            return self._divergence([_along(axis, number) for axis in range(self.dim)])

        return arrays.elementwise(entry, a)

    def _curl(self, a: Array) -> Array:
        if self.dim == 2 and not a.shape:
            across, up = self._grad(a).numbers
            return filled([2], lambda n: -across if n else up)
        if a.shape != (self.dim,) or self.dim not in (2, 3):
            raise InputError("curl takes a vector in 2-D or 3-D, or a scalar in 2-D")
        return arrays.axial(arrays.transpose(self._grad(a)))

    def _divergence(self, flux: list[Number]) -> Number:
        parts = [_along(axis, entry) for axis, entry in enumerate(flux)]
        if self.power:
            parts.append(flux[0].each(self.spreading))
        return summed(parts)

    def spreading(self, flux: Node) -> Node:
        """What the growing area adds to the divergence of a flux along the radius."""
        return combination((self.power * f, term / variable("X")) for f, term in terms(flux))


def _along(axis: int, number: Number) -> Number:
    return number.each(lambda part: along(part, axis))
