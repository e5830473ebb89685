"""Where a search stands, in plain data that a checkpoint can hold."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torch import Tensor

#: The relative error that a solve aims at, and its most work, until more is known to be needed.
ROUGH, QUOTA = 2e-3, 0.25


class Solved(NamedTuple):
    values: Tensor  # [R, m]  at the comparison's points
    errors: Tensor  # [m]  about the root mean square error of each component
    relative: float
    #: Whether more work would have lowered that, and the work that it took.
    improvable: bool
    work: float


@dataclass
class Progress:
    positive: list[bool]
    #: The sizes of the fields that are still to come, the present one first; see `Layout`.
    sizes: list[int]
    #: The best numbers so far, and those at which to solve next.
    theta: Tensor
    trial: Tensor
    #: "start" takes the trial whatever it gives, and "step" and "restart" only if it is better.
    #: "difference" is a turn of the `Differences`, "variant" one of the `variants`, and "update"
    #: needs no solve. In the end it is "done" or, if no solve could be more accurate, "over".
    task: str = "start"
    #: The `Solved` at the best numbers.
    solved: Any = None
    differences: dict[str, Any] = field(default_factory=dict)
    tolerance: float = ROUGH
    quota: float = QUOTA
    #: The last update's `Posterior` and grams, the longest step [P] allowed, and each shape.
    posterior: Any = None
    grams: Any = None
    limits: Any = None
    shapes: Any = None
    steps: int = 0
    refused: int = 0
    #: The other starts that are left, each as a place and a power of ten; None before any is tried.
    restarts: list[tuple[int, float]] | None = None
    #: The variants [V, P] that are left to solve, and the factor on their standard deviations.
    variants: Tensor | None = None
    stretch: float = 1.0
    #: Whether the steps have come to rest, at any accuracy.
    settled: bool = False
    found: dict[str, Any] = field(default_factory=dict)

    @property
    def best(self) -> Solved:
        return Solved(*self.solved)

    @property
    def aims(self) -> tuple[float, float]:
        """The tolerance and the quota of the next solve."""
        return (ROUGH, QUOTA) if self.task == "restart" else (self.tolerance, self.quota)
