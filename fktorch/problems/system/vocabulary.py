"""The names that a problem's formulas may use, and the reading of those formulas."""

import numbers
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from fktorch.errors import InputError
from fktorch.formulas.symbolic import arrays
from fktorch.formulas.symbolic.arrays import Array
from fktorch.formulas.symbolic.language import Language
from fktorch.formulas.symbolic.nodes import NORMAL, constant, variable
from fktorch.formulas.symbolic.operators import Operators
from fktorch.formulas.tables.table import Table
from fktorch.geometry.domain import Domain
from fktorch.problems.parameters import Free, Parameters, Variables, as_variables
from fktorch.problems.system.functions import Function, OfJet, OfPosition, takes_jet
from fktorch.problems.system.unknowns import Unknown, check_name
from fktorch.randomness import make_generator, uniform

MAX_DEFINITIONS = 256
_EQUALS = re.compile(r"(?<![<>=!])=(?!=)")


class Setting(NamedTuple):
    """What formulas know of their problem. `power` is that of the radius in a volume."""

    domain: Domain
    timed: bool
    parameters: Parameters
    power: int = 0
    #: Controls and the draws of jumps.
    free: Sequence[Free] = ()
    tables: Mapping[str, Table] = {}

    @property
    def variables(self) -> Variables:
        """What a `Field` of it may read, but for the unknown and the controls."""
        return as_variables(self.parameters, self.timed, self.tables)


def without_code(definitions: Mapping[str, Any] | None) -> dict[str, Any] | None:
    """Those that a checkpoint can hold: they are no callables, and use none."""
    kept, lost = {}, set[str]()

    def needs_code(given: Any) -> bool:
        if isinstance(given, list | tuple):
            return any(map(needs_code, given))
        if isinstance(given, str):
            return not lost.isdisjoint(re.findall(r"\w+", given))
        return callable(given) or isinstance(given, Mapping)  # which describes a callable

    for name, given in (definitions or {}).items():
        if needs_code(given):
            lost.add(name)
        else:
            kept[name] = given
    return kept or None


class Vocabulary:
    """Each method takes a `label` for its messages, which starts with the keys of what is read.

    Args:
        aliases: Further names for a lone unknown.

    Attributes:
        functions: The user's Python functions that have been read.
        points: [N, d] some positions within the domain's bounds, at which those are tried.
    """

    def __init__(
        self,
        setting: Setting,
        unknowns: Sequence[Unknown],
        definitions: Any,
        aliases: Sequence[str] = (),
    ) -> None:
        self.setting, self.unknowns, self.functions = setting, list(unknowns), list[Function]()
        domain, space = setting.domain, Operators(setting.domain.dim, setting.timed, setting.power)
        meanings = {
            name: arrays.scalar(variable(name) if isinstance(value, tuple) else constant(value))
            for name, value in setting.parameters.items()
        }
        for name, size in setting.free:
            entries = [variable(f"{name}[{n}]") for n in range(size or 0)]
            meanings[name] = arrays.vector(entries) if size else arrays.scalar(variable(name))
        for unknown in unknowns:
            check_name("equations", unknown.name, [*meanings, *setting.tables])
            meanings[unknown.name] = unknown.array
        known = ", ".join(unknown.name for unknown in unknowns)
        missing = {"u": f"there is no u; the unknowns are {known}"}
        missing["grad"] = f"grad is a function; write grad({unknowns[0].name})"
        self.language = Language(space, meanings, missing, setting.tables)
        aliases = [
            a for a in aliases if not (isinstance(definitions, Mapping) and a in definitions)
        ]
        meanings |= dict.fromkeys(aliases, unknowns[0].array)
        if any(u.name == "u" and u.kind != "vector" for u in unknowns) or "u" in aliases:
            meanings["grad"] = space.apply("grad", meanings["u"])
        low = domain.low.where(domain.low.isfinite(), domain.high.clamp_max(1) - 1)
        high = domain.high.where(domain.high.isfinite(), low + 1)
        self.points = low.lerp(
            high, uniform(make_generator(0), 67 + (domain.dim == 67), domain.dim)
        )
        definitions = {} if definitions is None else definitions
        if not isinstance(definitions, Mapping) or len(definitions) > MAX_DEFINITIONS:
            raise InputError(f"definitions must map up to {MAX_DEFINITIONS} names to formulas")
        missing |= dict.fromkeys(definitions, "a definition may use only those before it")
        for name, given in definitions.items():
            check_name("definitions", name, [*meanings, *setting.tables])
            meanings[name] = self.read(f"definitions: {name}", given, on_wall=True)

    def read(self, label: str, given: Any, on_wall: bool = False, of_jet: bool = False) -> Array:
        """A number, a formula, a callable or a list of them."""
        found = self._read(label, given, of_jet)
        if not on_wall and any(NORMAL in each.reads for each in found.nodes):
            raise InputError(f"{label}: normal is available only in the conditions of a wall")
        return found

    def datum(self, label: str, given: Any, unknown: Unknown, on_wall: bool = False) -> Any:
        """The nodes of something that is known ahead, with the shape of this unknown."""
        found = self.read(label, given, on_wall)
        if found.reads_unknowns:
            remedy = "; write it as a `condition`" if on_wall else ""
            raise InputError(f"{label}: this may not use an unknown{remedy}")
        return unknown.parts(label, found)

    def relations(self, label: str, given: Any, on_wall: bool = False) -> list[Array]:
        """Left − right, of one `LEFT = RIGHT` or of each in a list. A function gives it itself."""
        if isinstance(given, list | tuple):
            return [found for entry in given for found in self.relations(label, entry, on_wall)]
        if callable(given):
            return [self.read(label, given, on_wall, of_jet=True)]
        sides = _EQUALS.split(given) if isinstance(given, str) else []
        if len(sides) != 2:
            raise InputError(f"{label}: write it as LEFT = RIGHT, with one =, not {given!r:.60}")
        left, right = (self.read(label, side.strip(), on_wall) for side in sides)
        alike = left.shape == right.shape or left.entries.size == right.entries.size == 1
        if not (alike or any(side.is_zero and not side.shape for side in (left, right))):
            raise InputError(
                f"{label}: the shapes do not match: the left is {left.kind}, "
                f"and the right is {right.kind}"
            )
        return [self.language.arithmetic([left, right], ["-"])]

    def _read(self, label: str, given: Any, of_jet: bool) -> Array:
        given = given.tolist() if isinstance(given, Tensor | np.ndarray) else given
        if isinstance(given, list | tuple) and given:
            parts = [self._read(label, entry, of_jet) for entry in given]
            return self._labelled(label, self.language.vector, parts)
        if isinstance(given, str):
            return self._labelled(label, self.language.parse, given)
        if callable(given):
            with torch.no_grad():
                self.functions.append(self._function(label, given, of_jet))
            return self.functions[-1].array
        if isinstance(given, bool) or not isinstance(given, numbers.Complex):
            raise InputError(
                f"{label} must be a number, a formula or a callable, not {given!r:.60}"
            )
        return self._labelled(label, self.language.number, given)

    def _function(self, label: str, given: Any, of_jet: bool) -> Function:
        if of_jet or takes_jet(given):
            return OfJet(label, given, lambda text: self._read(label, text, False), self.points)
        return OfPosition(label, given, self.setting.variables, self.points)

    @staticmethod
    def _labelled(label: str, make: Any, given: Any) -> Array:
        try:
            return make(given)
        except (InputError, OverflowError) as error:
            raise InputError(f"{label}: {error}") from None
