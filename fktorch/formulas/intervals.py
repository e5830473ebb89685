"""Interval arithmetic (Moore, 1966), with just those operations of a tensor that formulas use."""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import torch
from torch import Tensor


class Interval:
    """Every number between `low` and `high`, entry by entry. Rounding is not enclosed.

    For a condition they are booleans: whether it holds everywhere, and whether it may anywhere.

    Attributes:
        sharp: Whether some operation on the way could jump, or bend within a small part of its
            argument's range. If not, the result is smooth on the scale of the intervals.
    """

    requires_grad = sharp = False

    def __init__(self, low: Tensor, high: Tensor) -> None:
        if low.is_floating_point():
            low = low.nan_to_num(-math.inf, math.inf, -math.inf)
            high = high.nan_to_num(math.inf, math.inf, -math.inf)
        self.low, self.high, self.dtype = low, high, low.dtype
        self.new_tensor, self.new_zeros = low.new_tensor, low.new_zeros

    @classmethod
    def __torch_function__(
        cls, function: Any, types: Any, arguments: Sequence[Any], options: Any = None
    ) -> Any:
        return _apply(function.__name__.strip("_"), *arguments, **options or {})

    def __getattr__(self, name: str) -> Callable[..., "Interval"]:
        if name not in _RULES and name not in _RISING:
            raise AttributeError(name)
        return partial(_apply, name, self)

    def __getitem__(self, index: Any) -> "Interval":
        return _apply("getitem", self, index)


def as_interval(value: Any) -> Interval:
    if isinstance(value, float | int):
        value = torch.tensor(value, dtype=torch.float64, device="cpu")
    return value if isinstance(value, Interval) else Interval(value, value)


def _apply(name: str, *arguments: Any, **options: Any) -> Any:
    result = _enclosure(name, *arguments, **options)
    given = arguments[0] if name == "stack" else arguments
    sharp = any(getattr(v, "sharp", False) for v in given) or _bends(name, *arguments)
    for part in result if isinstance(result, list) else [result]:
        part.sharp = sharp
    return result


def _bends(name: str, *arguments: Any) -> bool:
    if name in _JUMPING:
        return True
    if name in _CURVED:
        return bool((arguments[0].high - arguments[0].low > _WIDE).any())
    if name == "pow":
        return _power_bends(*map(as_interval, arguments))
    singular = {"div": -1, "truediv": -1, "log": 0, "sqrt": 0}.get(name)
    return singular is not None and not _steady(as_interval(arguments[singular]))


def _power_bends(base: Interval, power: Interval) -> bool:
    # It is exp(power · log(base)), so e^a bends wherever exp(a) does.
    rate = _magnitude(_RULES["log"](base)).high
    if (_magnitude(power).high >= _WIDE).any() or ((power.high - power.low) * rate > _WIDE).any():
        return True
    whole = (power.low == power.high) & (power.low % 1 == 0) & (power.low >= 0)
    return not (whole.all() or _steady(base))


def _steady(a: Interval) -> bool:
    """Whether it stays well away from 0, for its size."""
    size = _magnitude(a)
    return bool((size.high < _WIDE * size.low).all())


def _enclosure(name: str, *arguments: Any, **options: Any) -> Any:
    if name in _RULES:
        return _RULES[name](*map(_lifted, arguments), **options)
    # A function that rises with every argument has its extremes at their ends.
    ends = ([getattr(v, end, v) for v in arguments] for end in ("low", "high"))
    return Interval(*(getattr(first, name)(*rest, **options) for first, *rest in ends))


def _lifted(value: Any) -> Any:
    return as_interval(value) if isinstance(value, Tensor | float) else value


def _hull(*values: Tensor) -> Interval:
    return Interval(reduce(torch.minimum, values), reduce(torch.maximum, values))


def _unless(unknown: Tensor, a: Interval, bound: float = math.inf) -> Interval:
    return Interval(a.low.where(~unknown, -bound), a.high.where(~unknown, bound))


def _negative(a: Interval) -> Interval:
    return Interval(-a.high, -a.low)


def _sum(a: Interval, b: Interval) -> Interval:
    return Interval(a.low + b.low, a.high + b.high)


def _product(a: Interval, b: Interval) -> Interval:
    ends = (x * y for x in (a.low, a.high) for y in (b.low, b.high))
    return _hull(*(end.nan_to_num(0, math.inf, -math.inf) for end in ends))


def _inverse(a: Interval) -> Interval:
    return _unless((a.low < 0) & (a.high >= 0), Interval(1 / a.high, 1 / a.low.add(0.0)))


def _magnitude(a: Interval) -> Interval:
    return Interval(a.low.maximum(-a.high).clamp_min(0), a.high.maximum(-a.low))


def _within(function: Callable[[Tensor], Tensor], low: float, high: float, a: Interval) -> Interval:
    """A monotone function, on the part of `a` where it has a value."""
    return _hull(function(a.low.clamp(low, high)), function(a.high.clamp(low, high)))


def _power(a: Interval, b: Interval) -> Interval:
    if not (torch.equal(b.low, b.high) and (b.low == b.low.round()).all()):
        ends = (x.clamp_min(0) ** y for x in (a.low, a.high) for y in (b.low, b.high))
        return _hull(*ends)
    even, size = b.low % 2 == 0, _magnitude(a)
    low, high = size.low.where(even, a.low), size.high.where(even, a.high)
    return _unless((b.low < 0) & (low < 0) & (high >= 0), _hull(low**b.low, high**b.low))


def _cosine(a: Interval, shift: float = 0.0) -> Interval:
    ends = _hull((a.low - shift).cos(), (a.high - shift).cos())
    top, bottom = (_passes(a, shift + turn, 2 * math.pi) for turn in (0, math.pi))
    return Interval(ends.low.where(~bottom, -1), ends.high.where(~top, 1))


def _passes(a: Interval, phase: float, period: float) -> Tensor:
    return ((a.low - phase) / period).ceil() <= ((a.high - phase) / period).floor()


def _angle(y: Interval, x: Interval) -> Interval:
    corners = _hull(*(torch.atan2(b, a) for b in (y.low, y.high) for a in (x.low, x.high)))
    return _unless((x.low <= 0) & (y.low <= 0) & (y.high >= 0), corners, math.pi)


def _choice(test: Interval, a: Interval, b: Interval) -> Interval:
    low = a.low.where(test.high, b.low).minimum(a.low.where(test.low, b.low))
    return Interval(low, a.high.where(test.high, b.high).maximum(a.high.where(test.low, b.high)))


def _equal(a: Interval, b: Interval) -> Interval:
    return Interval((a.low >= b.high) & (a.high <= b.low), (a.low <= b.high) & (a.high >= b.low))


def _not(a: Interval) -> Interval:
    return Interval(~a.high, ~a.low)


def _broadcast(*parts: Interval) -> list[Interval]:
    ends = torch.broadcast_tensors(*(end for part in parts for end in (part.low, part.high)))
    return list(map(Interval, ends[::2], ends[1::2]))


def _stack(parts: Sequence[Interval], dim: int) -> Interval:
    return Interval(
        *(torch.stack([getattr(p, end) for p in parts], dim) for end in ("low", "high"))
    )


def _length(a: Interval, dim: int, **_: Any) -> Interval:
    size = _magnitude(a)
    return Interval(size.low.norm(dim=dim), size.high.norm(dim=dim))


_RISING = {"exp", "sinh", "tanh", "atan", "erf", "sign", "sum", "mean", "amin", "amax"}
_RISING |= {"minimum", "maximum", "flip", "to"}
_CURVED = {"exp", "sinh", "cosh", "tanh", "atan", "erf", "sin", "cos"}
_JUMPING = {"lt", "le", "gt", "ge", "eq", "ne", "sign", "abs", "tan", "atan2", "asin", "acos"}
_JUMPING |= {"minimum", "maximum", "amin", "amax", "linalg_vector_norm"}
#: An argument's range, or its ratio to its distance from a pole, that lets a function bend sharply.
_WIDE = 20
_RULES: dict[str, Callable[..., Any]] = {
    "getitem": lambda a, index: Interval(a.low[index], a.high[index]),
    "add": _sum,
    "sub": lambda a, b: _sum(a, _negative(b)),
    "mul": _product,
    "div": lambda a, b: _product(a, _inverse(b)),
    "pow": _power,
    "neg": _negative,
    "abs": _magnitude,
    "sqrt": partial(_within, torch.sqrt, 0, math.inf),
    "log": partial(_within, torch.log, 0, math.inf),
    "asin": partial(_within, torch.asin, -1, 1),
    "acos": partial(_within, torch.acos, -1, 1),
    "cosh": lambda a: _within(torch.cosh, 0, math.inf, _magnitude(a)),
    "cos": _cosine,
    "sin": partial(_cosine, shift=math.pi / 2),
    "tan": lambda a: _unless(_passes(a, math.pi / 2, math.pi), _hull(a.low.tan(), a.high.tan())),
    "atan2": _angle,
    "prod": lambda a, _: reduce(_product, (a[:, n] for n in range(a.low.shape[1]))),
    "linalg_vector_norm": _length,
    "where": _choice,
    "isnan": lambda a: as_interval(a.low.isnan()),
    "lt": lambda a, b: Interval(a.high < b.low, a.low < b.high),
    "le": lambda a, b: Interval(a.high <= b.low, a.low <= b.high),
    "gt": lambda a, b: _RULES["lt"](b, a),
    "ge": lambda a, b: _RULES["le"](b, a),
    "eq": _equal,
    "ne": lambda a, b: _not(_equal(a, as_interval(b))),
    "and": lambda a, b: Interval(a.low & b.low, a.high & b.high),
    "or": lambda a, b: Interval(a.low | b.low, a.high | b.high),
    "invert": _not,
    "broadcast_tensors": _broadcast,
    "stack": _stack,
}
_RULES["truediv"] = _RULES["div"]


def _operator(name: str, reflected: bool) -> Callable[..., Interval]:
    return lambda *operands: _apply(name, *(reversed(operands) if reflected else operands))


for _name in ("add", "sub", "mul", "truediv", "pow", "and", "or"):
    setattr(Interval, f"__r{_name}__", _operator(_name, True))
for _name in _RULES.keys() & {name.strip("_") for name in dir(int) if name[0] == "_"}:
    setattr(Interval, f"__{_name}__", _operator(_name, False))
