"""How wrong a model is, however that was found, and what a run says of itself."""

import math
from typing import Any, NamedTuple, TypedDict

#: A 95% interval reaches so many standard errors to each side.
Z = 1.959964


class ErrorEstimate(NamedTuple):
    """A relative L2 error, and an interval that should hold it.

    Where noise hides the error, `low` is 0 and `value` is the level of that noise.
    """

    value: float
    low: float
    high: float
    #: Why it cannot be trusted, if it cannot.
    doubt: str | None = None
    #: How it was found, or what it leaves out.
    note: str | None = None
    #: Whether it comes from comparing fits, so that its interval is a rule of thumb.
    by_fit: bool = False
    #: False if it rests on walks of which many were cut short.
    sure: bool = True
    #: That of each unknown of a system, of which `value` is the root mean square.
    each: list[float] | None = None
    #: What those are shares of, unless that is simply each one's root mean square.
    sizes: list[float] | None = None

    @classmethod
    def unknown(cls, note: str | None = None, doubt: str | None = None) -> "ErrorEstimate":
        return cls(math.inf, 0.0, math.inf, doubt, note)


class Summary(TypedDict, total=False):
    """What `summary.json` holds. docs/reference/commands.md explains each key."""

    steps: int
    seconds: float
    exits: int
    batches: int
    stages: list[dict[str, Any]]
    notes: list[str]
    cautions: list[str]
    constants: dict[str, dict[str, Any]]
    fields: dict[str, dict[str, Any]]
    noise: dict[str, float]
    unfinished: bool
    ended_by: str
    estimated_error: float | None
    estimated_errors: dict[str, float]
    estimated_error_interval: list[float]
    estimated_error_of_variation: float
    estimate_note: str
    estimate_doubt: str
    estimate_by_fit: bool
    estimate_skipped: bool
    estimate_seconds: float
    may_lack_solution: bool
    sampling_note: str
    error: float
    errors: dict[str, float]
    monte_carlo_error: float
    monte_carlo_noise: float
    size: float
    sizes: dict[str, float]
    noise_free: bool
    of_family: bool
    tol: float
    tol_met: bool
    index: int
    eigenvalue: float
    eigenvalue_error: float
    choices: dict[str, str]
    settings: dict[str, Any]
