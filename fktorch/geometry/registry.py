"""Rebuild a domain from its description. Only the kinds listed here can be built."""

from collections.abc import Callable
from typing import Any

from fktorch.errors import check_choice, check_positive
from fktorch.geometry.ball import Ball, Shell
from fktorch.geometry.box import Box, Space
from fktorch.geometry.domain import Domain, as_vector
from fktorch.geometry.mesh import Mesh
from fktorch.geometry.polygon import Polygon

_KINDS: dict[str, Callable[..., Domain]] = {
    "ball": Ball,
    "shell": Shell,
    "box": Box,
    "space": Space,
    "mesh": Mesh,
    "polygon": Polygon,
    "loops": Polygon.from_loops,
    "rescaled": lambda domain, center, scale: build_domain(domain).rescaled(
        as_vector("center", center), check_positive("scale", scale)
    ),
}


def build_domain(description: dict[str, Any]) -> Domain:
    """The inverse of `Domain.describe`."""
    ((kind, arguments),) = description.items()
    return _KINDS[check_choice("the kind of domain", kind, _KINDS)](**arguments)
