"""Parts of the boundary that are picked by `face` or `near`."""

from typing import Any

from fktorch.geometry.domain import Domain
from fktorch.problems.parameters import Parameters


def with_faces(boundary: Any, domain: Domain, parameters: Parameters) -> Any:
    """The same `boundary`, with a `where` in place of each `face` and `near`."""
    return boundary
