"""Complex expressions as pairs of real ones, so that nothing further on needs complex numbers."""

from collections.abc import Callable
from dataclasses import dataclass

from fktorch.errors import InputError
from fktorch.formulas.symbolic.nodes import ONE, ZERO, Node, apply, constant


@dataclass(frozen=True)
class Number:
    re: Node
    im: Node = ZERO

    @property
    def real(self) -> Node:
        """Itself, which must not be complex."""
        if self.im is not ZERO:
            raise InputError("this needs a real number; take real(...), imag(...) or abs(...)")
        return self.re

    def each(self, change: Callable[[Node], Node]) -> "Number":
        return Number(change(self.re), change(self.im))

    def __add__(self, other: "Number") -> "Number":
        return Number(self.re + other.re, self.im + other.im)

    def __sub__(self, other: "Number") -> "Number":
        return Number(self.re - other.re, self.im - other.im)

    def __neg__(self) -> "Number":
        return self.each(Node.__neg__)

    def __mul__(self, other: "Number") -> "Number":
        a, b = self, other
        return Number(a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re)

    def __truediv__(self, other: "Number") -> "Number":
        if other.im is ZERO:
            return self.each(lambda part: part / other.re)
        return self * Number(other.re, -other.im) / Number(other.re**2 + other.im**2)

    def __pow__(self, other: "Number") -> "Number":
        if self.im is ZERO and other.im is ZERO:
            return Number(self.re**other.re)
        power = other.re.value
        if other.im is not ZERO or power is None or power % 1 or abs(power) > 64:
            return function("exp", other * function("log", self, polar=True))
        if power < 2:
            return self if power == 1 else Number(ONE) / self**-other if power else Number(ONE)
        half = self ** Number(constant(power // 2))
        return half * half * self if power % 2 else half * half


def function(name: str, z: Number, polar: bool = False) -> Number:
    """A function of one argument, on its principal branch if that is complex or `polar`."""
    x, y = z.re, z.im
    if name in ("real", "imag", "conj"):
        return Number(x, -y) if name == "conj" else Number(x if name == "real" else y)
    if y is ZERO and not polar:
        return Number(apply(name, x))
    if name == "abs":
        return Number(apply("norm", x, y))
    if name == "log":
        return Number(apply("log", apply("norm", x, y)), apply("atan2", y, x))
    if name == "sqrt":
        size, half = apply("sqrt", apply("norm", x, y)), apply("atan2", y, x) * 0.5
        return Number(size * apply("cos", half), size * apply("sin", half))
    if name in ("tan", "tanh"):
        return function("sin" + name[3:], z) / function("cos" + name[3:], z)
    factors = {
        "exp": ("exp", "cos", "exp", "sin"),
        "sin": ("sin", "cosh", "cos", "sinh"),
        "cos": ("cos", "cosh", "sin", "sinh"),
        "sinh": ("sinh", "cos", "cosh", "sin"),
        "cosh": ("cosh", "cos", "sinh", "sin"),
    }
    if name not in factors:
        raise InputError(f"{name} takes a real number; take real(...), imag(...) or abs(...)")
    a, b, c, d = map(apply, factors[name], (x, y, x, y))
    return Number(a * b, -(c * d) if name == "cos" else c * d)
