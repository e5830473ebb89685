"""An eigenvalue with its mode, as a stage's notes hold it."""

from typing import NamedTuple

from fktorch.models.estimate import ErrorEstimate
from fktorch.models.registry import describe_value
from fktorch.models.value import Value
from fktorch.problems.frame import Frame
from fktorch.training.stage import Method, Notes


class Eigenpair(NamedTuple):
    value: complex
    #: The most that the value should be off.
    error: float
    mode: Value
    estimate: ErrorEstimate

    def describe(self, frame: Frame) -> Notes:
        mode, value = describe_value(self.mode, frame), [self.value.real, self.value.imag]
        return {"value": value, "error": self.error, "mode": mode, "estimate": list(self.estimate)}

    @classmethod
    def all_in(cls, notes: Notes, method: Method) -> list["Eigenpair"]:
        return [
            cls(
                complex(*m["value"]),
                m["error"],
                method.rebuilt(m["mode"]),
                ErrorEstimate(*m["estimate"]),
            )
            for m in notes["modes"]
        ]
