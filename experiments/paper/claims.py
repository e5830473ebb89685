"""Measured numbers, and the verdicts that their standard errors allow."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple


@dataclass(frozen=True)
class Measured:
    """A number and its standard error. Arithmetic takes the operands to be independent."""

    value: float
    stderr: float

    def __abs__(self) -> "Measured":
        return Measured(abs(self.value), self.stderr)

    def __sub__(self, other: "Measured") -> "Measured":
        return Measured(self.value - other.value, math.hypot(self.stderr, other.stderr))

    def __truediv__(self, other: "Measured") -> "Measured":
        ratio = self.value / other.value
        return Measured(ratio, math.hypot(self.stderr, ratio * other.stderr) / abs(other.value))

    def rounded(self) -> tuple[str, str]:
        """Both numbers, cut at the first digit of the error, or its second if the first is 1."""
        digits = max(0, -math.floor(math.log10(self.stderr / 2))) if self.stderr else 3
        return f"{self.value:.{digits}f}".replace("-", "−"), f"{self.stderr:.{digits}f}"


class Claim(NamedTuple):
    """A statement, the quantity that tests it with the bound that it must meet, and the verdict."""

    key: str
    statement: str
    test: str
    measured: Measured
    holds: bool | None  # None if the sample is too small to tell


def below(key: str, statement: str, quantity: str, measured: Measured, limit: float) -> Claim:
    """It holds if the number is under `limit` by three standard errors."""
    holds = _positive(limit - measured.value, measured.stderr)
    return Claim(key, statement, f"{quantity} < {limit:.3g}".replace("< -", "< −"), measured, holds)


def above(key: str, statement: str, quantity: str, measured: Measured, limit: float) -> Claim:
    """It holds if the number is over `limit` by three standard errors."""
    holds = _positive(measured.value - limit, measured.stderr)
    return Claim(key, statement, f"{quantity} > {limit:.3g}", measured, holds)


def near(
    key: str, statement: str, quantity: str, measured: Measured, target: float, slack: float = 0
) -> Claim:
    """It holds if the number is within `slack` and four standard errors of `target`."""
    holds = bool(abs(measured.value - target) <= slack + 4 * measured.stderr)
    test = f"{quantity} = {target:.4g}" + f" ± {slack:g}" * (slack > 0)
    return Claim(key, statement, test, measured, holds)


def _positive(margin: float, stderr: float) -> bool | None:
    return bool(margin > 0) if abs(margin) > 3 * stderr else None


def markdown(header: Iterable[str], rows: Iterable[Iterable[str]]) -> str:
    header = list(header)
    return "".join(f"| {' | '.join(row)} |\n" for row in [header, ["---"] * len(header), *rows])


def table(claims: Iterable[Claim]) -> str:
    verdicts = {True: "yes", False: "**no**", None: "undecided"}
    return markdown(
        ["Claim", "Test", "Ours", "Standard error", "Holds"],
        ([c.statement, c.test, *c.measured.rounded(), verdicts[c.holds]] for c in claims),
    )
