"""The controls of `maximize` or `minimize`, side by side in one vector of m entries."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from fktorch.errors import InputError, check_count
from fktorch.problems.fields import fixed
from fktorch.problems.parameters import Free, Parameter, Parameters, as_variables, check_free_name

MAX_ENTRIES, MAX_CHOICES = 1000, 256
_FORMS = "[low, high], {size: n, low, high} or {among: [...]}"


class Control(NamedTuple):
    name: str
    #: None for a scalar.
    size: int | None
    #: Its entries among those of all the controls.
    place: slice
    #: [k] twice.
    low: Tensor
    high: Tensor
    #: [K, k] its values, if it has only so many.
    among: Tensor | None

    @property
    def rest(self) -> Tensor:
        """[k] a usual value. It is not the middle, at which noise or a drift often vanishes."""
        if self.among is not None:
            return self.among[len(self.among) // 2]
        inside = self.low.lerp(self.high, 0.6).where((self.high - self.low).isfinite(), math.nan)
        above, below = self.low + self.low.abs() / 2 + 0.5, self.high - self.high.abs() / 2 - 0.5
        for other in (above, below, 0.5):
            inside = inside.where(inside.isfinite(), other)
        return inside


class Controls:
    """There may be none.

    Attributes:
        sign: 1 where they maximise, and −1 where they minimise.
        low, high, rest: [m].
    """

    def __init__(self, maximize: Any, minimize: Any, parameters: Parameters) -> None:
        if maximize is not None and minimize is not None:
            raise InputError("minimize cannot go with maximize: a game has no one best policy")
        self.key, given = ("maximize", maximize) if minimize is None else ("minimize", minimize)
        self.sign, self.each = (1 if minimize is None else -1), list[Control]()
        if given is not None and not (isinstance(given, Mapping) and given):
            raise InputError(f"{self.key} must map each control's name to {_FORMS}")
        for name, form in (given or {}).items():
            check_free_name(self.key, name, parameters)
            self.each.append(_control(f"{self.key}: {name}", name, form, len(self), parameters))
        none = torch.zeros(0, dtype=torch.float64, device="cpu")
        self.low, self.high, self.rest = (
            torch.cat([none, *(getattr(control, key) for control in self.each)])
            for key in ("low", "high", "rest")
        )

    def __len__(self) -> int:
        return self.each[-1].place.stop if self.each else 0

    @property
    def columns(self) -> list[str]:
        return [
            f"{name}_{n + 1}" if size else name
            for name, size, *_ in self.each
            for n in range(size or 1)
        ]

    @property
    def free(self) -> list[Free]:
        return [Free(control.name, control.size) for control in self.each]

    @property
    def resting(self) -> list[Parameter]:
        """Each as a constant, at its `rest`."""
        values = self.split(self.rest)
        return [Parameter(name, value.tolist(), 0) for name, value in values.items()]

    def split(self, values: Tensor) -> dict[str, Tensor]:
        """Each one's [...] or [..., size], from [..., m]."""
        return {c.name: values[..., c.place if c.size else c.place.start] for c in self.each}

    def allowed(self, values: Tensor) -> Tensor:
        """[N, m] the nearest that may be chosen."""
        parts = [values[:, :0]]
        for _, _, place, low, high, among in self.each:
            own = values[:, place].clamp(low.to(values), high.to(values))
            if among is not None:
                own = among.to(own)[(own[:, None] - among.to(own)).square().sum(2).argmin(1)]
            parts.append(own)
        return torch.cat(parts, 1)

    def extremes(self) -> Tensor:
        """[C, m] some choices far apart: all at rest, and each control at each of its ends."""
        found = [self.rest]
        for control in self.each:
            reach = 3 * control.rest.abs() + 1
            ends = [control.low.maximum(-reach), control.high.minimum(reach)]
            for value in ends if control.among is None else control.among[:16]:
                found.append(self.rest.clone())
                found[-1][control.place] = value
        return torch.stack(found)

    def describe(self) -> dict[str, Any]:
        def form(control: Control) -> dict[str, Any]:
            if control.among is not None:
                return {"among": (control.among if control.size else control.among[:, 0]).tolist()}
            ends = {"low": control.low.tolist(), "high": control.high.tolist()}
            if control.size:
                return {"size": control.size, **ends}
            return {key: values[0] for key, values in ends.items()}

        found = {control.name: form(control) for control in self.each}
        return {"maximize": None, "minimize": None, self.key: found or None}


def _control(label: str, name: str, form: Any, first: int, parameters: Parameters) -> Control:
    form = form.tolist() if hasattr(form, "tolist") else form
    if isinstance(form, list | tuple) and len(form) == 2:
        form = {"low": form[0], "high": form[1]}
    if not isinstance(form, Mapping) or not (
        set(form) <= {"size", "low", "high"} or set(form) == {"among"}
    ):
        raise InputError(f"{label} must be {_FORMS}")

    def numbers(key: str, default: float = math.nan) -> Tensor:
        given = fixed(f"{label}: {key}", form.get(key, default), as_variables(parameters))
        try:
            found = torch.as_tensor(given, dtype=torch.float64, device="cpu")
        except (TypeError, ValueError):
            raise InputError(f"{label}: {key} must be numbers, not {given!r:.60}") from None
        if found.isnan().any():
            raise InputError(f"{label}: {key} must be numbers, not NaN")
        return found

    among = None
    if "among" in form:
        among = numbers("among")
        if among.ndim not in (1, 2) or not (0 < len(among) <= MAX_CHOICES and among.numel()):
            raise InputError(f"{label}: among must list 1 to {MAX_CHOICES} numbers or vectors")
        if not among.isfinite().all():
            raise InputError(f"{label}: among must be finite")
        size = among.shape[1] if among.ndim == 2 else None
        among = among.reshape(len(among), -1)
        low, high = among.aminmax(dim=0)
    else:
        low, high = numbers("low", -math.inf), numbers("high", math.inf)
        size = next((len(end) for end in (low, high) if end.ndim), None)
        size = check_count(f"{label}: size", form["size"]) if "size" in form else size
        if any(end.shape not in ((), (size,)) for end in (low, high)) or size == 0:
            raise InputError(f"{label}: low and high must be one number, or one for each entry")
        if not (low <= high).all() or low.isposinf().any() or high.isneginf().any():
            raise InputError(f"{label}: its low end must not lie above its high one")
    if first + (width := size or 1) > MAX_ENTRIES:
        raise InputError(f"{label}: the controls have more entries than the limit, {MAX_ENTRIES}")
    low, high = low.expand(width).clone(), high.expand(width).clone()
    return Control(name, size, slice(first, first + width), low, high, among)
