"""A coefficient or datum of the equation, given as a number, a formula, a list or a callable."""

import copy
import functools
import inspect
import math
import numbers
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fktorch.descriptions import Described, fingerprint
from fktorch.devices import Placed
from fktorch.errors import InputError
from fktorch.formulas import Formula
from fktorch.formulas.tables.profile import profiles_in
from fktorch.formulas.tables.table import Table
from fktorch.geometry.chart import Chart
from fktorch.geometry.vectors import format_point
from fktorch.problems.charted_formula import ChartedFormula
from fktorch.problems.parameters import Free, Parameter, Variables
from fktorch.problems.pointwise import check_pointwise
from fktorch.shapes import reads_all_rows

#: None stands for any length.
Shape = tuple[int | None, ...]


class Derived(functools.partial[Tensor]):
    """A callable that maps the values of its first argument, a `Field`, point by point."""


class Field:
    """A checked function of the user's coordinates, in float64.

    A callable takes the positions [N, d], and any of `t` [N], `u` [N], `grad` [N, d] and
    the parameters and unknown fields [N] that it names. `shapes` lists what the value at one point
    may look like.
    Where parameters have ranges, the `t` that a field is given holds them too; see `Frame.split`.
    """

    def __init__(
        self,
        name: str,
        given: Any,
        dim: int,
        variables: Variables = (),
        shapes: Collection[Shape] = ((),),
    ) -> None:
        self.name, self.dim, self.shapes = name, dim, shapes
        #: Which of X, t, u, grad and the ranged parameters it reads.
        self.reads: frozenset[str] = frozenset()
        self.constant: Tensor | None = None
        self._given: Any = given.tolist() if isinstance(given, Tensor | np.ndarray) else given
        self.formula: Formula | None = None
        self._entries: list[Field] = []
        self._fingerprint: Tensor | None = None
        self._parameters = [each for each in variables if isinstance(each, Parameter)]
        self._free = [each for each in variables if isinstance(each, Free)]
        self._arguments: list[str] = []
        self._chart: Chart | None = None
        self._delay, self._held = 0.0, list[float]()
        #: For a coefficient, what moves points off a wall, on which it may be infinite.
        self.inward: Callable[[Tensor], Tensor] | None = None
        self._checked = True
        self._read(self._given, variables)
        if not self.reads:
            self.constant = self(torch.zeros(1, dim, dtype=torch.float64, device="cpu"))[0]

    def __call__(self, x: Tensor, *, check: bool = True, **variables: Tensor | None) -> Tensor:
        """[N, *shape] values at `x` [N, d]. With `check`, NaN and infinity are errors."""
        if self.constant is not None:
            return self.constant.to(x.device).expand(x.shape[0], *self.constant.shape)
        if self._held and (u := variables.get("u")) is not None:
            variables["u"] = u.clamp(*self._held)
        values = self._shaped(self.raw(x, variables), x)
        checks = check and self._checked and not reads_all_rows()
        finite = not checks or math.isfinite(values.detach().sum())
        if not finite and self.inward is not None:
            values = self._shaped(self.raw(self.inward(x), variables), x)
        if not finite and not math.isfinite(values.detach().sum()):
            row = int((~values.reshape(len(x), -1).isfinite().all(1)).int().argmax())
            where = f" at {format_point(x[row])}" if self.reads else ""
            raise InputError(f"{self.name} is NaN or infinite{where}; it must be finite")
        return values

    @functools.cached_property
    def is_zero(self) -> bool:
        return self.constant is not None and not self.constant.any()

    @property
    def is_callable(self) -> bool:
        return callable(self._given)

    def sources(self) -> list["Field"]:
        """Its leaves, with each that is `Derived` replaced by those of the field behind it."""
        if isinstance(self._given, Derived):
            return self._given.args[0].sources()
        return [leaf for entry in self._entries for leaf in entry.sources()] or [self]

    def leaves(self) -> list["Field"]:
        """The numbers, formulas and callables that it is made of."""
        return [leaf for entry in self._entries for leaf in entry.leaves()] or [self]

    def within(self, low: float, high: float) -> "Field":
        """A copy that keeps, beyond these values of u, what it has there."""
        twin = copy.copy(self)
        twin._held = [low, high] if math.isfinite(low) or math.isfinite(high) else []
        return twin

    def unchecked(self) -> "Field":
        """A copy that gives NaN where it has no value."""
        twin = copy.copy(self)
        twin._entries, twin._checked = [entry.unchecked() for entry in self._entries], False
        return twin

    def delayed(self, time: float) -> "Field":
        """A copy whose clock reads 0 at this time."""
        twin = copy.copy(self)
        twin._entries, twin._delay = [entry.delayed(time) for entry in self._entries], time
        return twin

    def through(self, chart: Chart) -> "Field":
        """A copy that takes this chart's coordinates, and any gradient in those."""
        twin = copy.copy(self)
        twin._entries, twin.inward = [entry.through(chart) for entry in self._entries], None
        if self.formula is not None:
            twin.formula = ChartedFormula(self.formula, chart)
        elif isinstance(given := self._given, Derived):
            twin._given = type(given)(given.func, given.args[0].through(chart), *given.args[1:])
        twin._chart = chart
        return twin

    def calibrated(self, rounding: float, x: Tensor, t: Tensor | None) -> "Field":
        """A copy whose comparisons hold to rounding, on a domain spanned by `x`."""
        twin = copy.copy(self)
        twin._entries = [entry.calibrated(rounding, x, t) for entry in self._entries]
        if self.formula is not None and self.formula.tolerances:
            twin.formula = copy.copy(self.formula)
            twin.formula.calibrate(rounding, x, *self.unpacked(t))
        return twin

    def undecided(self, x: Tensor) -> dict[str, Tensor]:
        """NaN for each control and draw that it may read, at positions [N, d]."""
        shapes = {name: (len(x), size) if size else (len(x),) for name, size in self._free}
        return {name: x.new_full(shape, torch.nan) for name, shape in shapes.items()}

    def unpacked(self, t: Any) -> tuple[Any, dict[str, Any]]:
        """The times [N], if there are any, and each ranged parameter [N], from what holds both."""
        ranged = [each for each in self._parameters if each.value is None]
        if not ranged:
            return t + self._delay if self._delay and t is not None else t, {}
        return t[:, 0], {each.name: t[:, each.column] for each in ranged}

    def remember(self, x: Tensor, **variables: Tensor | None) -> None:
        """Note a callable's values at these points, which stand for it in `describe`."""
        self.check_pointwise(x, **variables)
        self._fingerprint = fingerprint(self(x, check=False, **variables))

    def check_pointwise(self, x: Tensor, **variables: Tensor | None) -> None:
        def at(rows: slice, u: Tensor) -> Tensor:
            own = variables | {"u": u, "grad": u[:, None].expand_as(x)}
            return self(
                x[rows], check=False, **{k: v if v is None else v[rows] for k, v in own.items()}
            )

        check_pointwise(self.name, at, x)

    def describe(self) -> Any:
        """Plain data. A callable is code, so only some of its values are kept."""
        if self._entries:
            return [entry.describe() for entry in self._entries]
        if isinstance(self._given, Described):
            return self._given.describe()
        if self.is_callable:
            return {"callable": self._fingerprint}
        return self._given if self.constant is None else self.constant.tolist()

    def _read(self, given: Any, variables: Variables) -> None:
        names = [each for each in variables if isinstance(each, str)]
        values = {each.name: each.value for each in self._parameters}
        values |= dict.fromkeys(each.name for each in self._free)
        if isinstance(given, str):
            sizes = {name: size for name, size in self._free if size}
            tables = {each.name: each for each in variables if isinstance(each, Table)}
            try:
                self.formula = Formula(given, self.dim, names, values, sizes, tables)
            except InputError as error:
                raise InputError(f"{self.name}: {error}") from None
            self.reads = self.formula.names
        elif isinstance(given, list | tuple):
            self._entries = self._read_list(given, variables)
            self.reads = frozenset().union(*(entry.reads for entry in self._entries))
        elif isinstance(given, Derived):
            inner = given.args[0]
            if inner._free:  # Its controls may now be at rest.
                inner = Field(inner.name, inner._given, self.dim, variables, inner.shapes)
                self._given = type(given)(given.func, inner, *given.args[1:])
            self.reads = inner.reads | {"X", *set(names) & {"t"}}
        elif callable(given):
            self._placed = Placed(given)
            self._profiles = profiles_in(list(variables))
            values |= self._profiles
            self._arguments = _named_arguments(self.name, given, [*names, *values])
            self.reads = frozenset(["X", *(n for n in self._arguments if values.get(n) is None)])
        elif isinstance(given, bool) or not isinstance(given, numbers.Real):
            raise InputError(
                f"{self.name} must be a number, a formula or a callable, not {given!r}"
            )

    def _read_list(self, given: Any, variables: Variables) -> list["Field"]:
        inner = [shape[1:] for shape in self.shapes if shape]
        if not inner:
            raise InputError(f"{self.name} must be one number or formula, not a list")
        if not (given and {len(given), None} & {shape[0] for shape in self.shapes if shape}):
            raise InputError(
                f"{self.name} has {len(given)} entries, but the dimension is {self.dim}"
            )
        return [
            Field(f"{self.name}[{index}]", entry, self.dim, variables, inner)
            for index, entry in enumerate(given)
        ]

    def raw(self, x: Tensor, known: dict[str, Any]) -> Any:
        """What it gives, with no check of its kind or shape."""
        free = {name: known[name] for name, _ in self._free if name in self.reads}
        if self.formula is not None:
            t, ranged = self.unpacked(known.get("t")) if self.reads else (None, {})
            return self.formula(x, t, known.get("u"), known.get("grad"), ranged | free)
        if self._entries:
            values = [entry(x, check=False, **known) for entry in self._entries]
            if len({value.shape for value in values}) > 1:
                raise InputError(
                    f"{self.name} mixes numbers and rows, or rows of different lengths"
                )
            return torch.stack(values, 1)
        if isinstance(self._given, Derived):
            t = known["t"] + self._delay if self._delay else known.get("t")
            return self._given(x, t, **free)
        if self.is_callable:
            if self._chart is not None:
                if known.get("grad") is not None:
                    known = known | {"grad": known["grad"] / self._chart.stretch(x)}
                x = self._chart.to_user(x)
            t, ranged = self.unpacked(known.get("t"))
            fixed = (each for each in self._parameters if each.value is not None)
            known = known | {"t": t} | ranged
            constants = ((name, x.new_tensor(value)) for name, value, _ in fixed)
            known |= {name: value.expand(len(x), *value.shape) for name, value in constants}
            known |= {
                name: own(x) for name, own in self._profiles.items() if name in self._arguments
            }
            result = self._call(x, known, slice(None))
            if _is_number(result) and x.shape[0] > 1:
                first = self._call(x, known, slice(1))
                if abs(float(first) - float(result)) > 1e-6 * abs(float(first)):
                    raise InputError(
                        f"{self.name} returns one number that depends on all the points; "
                        "give one for each, as x.sum(dim=1) does and x.sum() does not"
                    )
            return result
        return float(self._given)

    def _call(self, x: Tensor, known: dict[str, Any], rows: slice) -> Any:
        # Copies, since a callable that works in place would otherwise move the walkers, or u.
        arguments = {name: known[name][rows].clone() for name in self._arguments}
        try:
            result = self._placed(x[rows].clone(), **arguments)
        except Exception as error:
            error.add_note(f"in {self.name}, which is given float64 positions [N, {self.dim}]")
            raise
        # A network that serves as data must not be trained along.
        return result.detach() if isinstance(result, Tensor) and not x.requires_grad else result

    def _shaped(self, result: Any, x: Tensor) -> Tensor:
        try:
            if isinstance(result, Tensor) and result.is_complex():
                raise TypeError
            values = torch.as_tensor(result, dtype=torch.float64, device=x.device)
        except (TypeError, ValueError, RuntimeError):
            raise InputError(f"{self.name} must return real numbers, not {result!r:.60}") from None
        shape = tuple(values.shape[1:])
        if values.ndim == 0 or values.shape[0] == x.shape[0]:
            if values.ndim and (shape in self.shapes or (*shape[:-1], None) in self.shapes):
                return values
            if shape in ((), (1,)):
                column = values.reshape(-1).expand(x.shape[0])
                if () in self.shapes:
                    return column
                # One number stands for a vector only where nothing else can be meant.
                if self.dim == 1 or not self.reads:
                    return column[:, None].expand(-1, self.dim)
        allowed = " or ".join(str([len(x), *shape]).replace("None", "m") for shape in self.shapes)
        raise InputError(
            f"{self.name} has the wrong shape: {list(values.shape)} for {len(x)} points, "
            f"where {allowed} is needed"
        )


class Composite(Field):
    """What `compute(x, **variables)` makes of other fields. It `reads` only those variables."""

    def __init__(
        self,
        name: str,
        dim: int,
        compute: Callable[..., Tensor],
        inputs: list[Field],
        reads: Collection[str],
    ) -> None:
        # Never calibrated or described itself: a medium does that to the inputs.
        super().__init__(name, torch.zeros_like, dim)
        self._compute, self._entries, self.reads = compute, inputs, frozenset(reads)
        x = torch.zeros(1, dim, dtype=torch.float64, device="cpu")
        self.constant = None if reads else compute(x)[0]

    def __call__(self, x: Tensor, *, check: bool = True, **variables: Tensor | None) -> Tensor:
        if self._held and (u := variables.get("u")) is not None:
            variables["u"] = u.clamp(*self._held)
        return super().__call__(x) if self.constant is not None else self._compute(x, **variables)


def stand_ins(x: Tensor) -> dict[str, Tensor]:
    """A u [N] and a grad [N, d] for reading a field at `x` [N, d] before there is a solution."""
    # Not 0 or 1, at which a factor of u would hide a term, or its powers would agree.
    return {"u": torch.full_like(x[:, 0], 0.7), "grad": torch.full_like(x, 0.3)}


def fixed(name: str, given: Any, variables: Variables) -> Any:
    """`given`, with each formula of fixed parameters in it worked out."""
    if isinstance(given, list | tuple):
        return [fixed(name, entry, variables) for entry in given]
    if not isinstance(given, str):
        return given
    field = Field(
        name, given, 1, [each for each in variables if isinstance(each, Parameter | Table)]
    )
    if field.constant is None:
        raise InputError(
            f"{name} must be a constant, such as 1.5 or pi/2, or a parameter with one value, "
            f"not {given[:40]!r}"
        )
    return float(field.constant)


def _is_number(result: Any) -> bool:
    if isinstance(result, Tensor):
        return not result.ndim and not result.is_complex()
    return isinstance(result, numbers.Real)


def _named_arguments(name: str, function: Any, variables: Collection[str]) -> list[str]:
    """Which of the `variables` a callable takes after its first argument."""
    try:
        target = function.forward if isinstance(function, torch.nn.Module) else function
        parameters = list(inspect.signature(target).parameters.values())[1:]
    except (TypeError, ValueError):  # torch's built-in functions have no signature
        return []
    fixed = function.keywords if isinstance(function, functools.partial) else ()
    wanted = []
    for p in parameters:
        if p.kind in (p.VAR_POSITIONAL, p.VAR_KEYWORD) or p.name in fixed:
            continue
        if p.name in variables:
            if p.default is not p.empty and p.default is not None:
                raise InputError(
                    f"{name} has a default for `{p.name}`, so it is unclear whether that is the "
                    f"equation's {p.name}; remove the default if it is, or else rename it"
                )
            wanted.append(p.name)
        elif p.default is p.empty:
            allowed = ", ".join(["the positions", *variables])
            raise InputError(f"{name} asks for `{p.name}`, but can take only {allowed}")
    return wanted
