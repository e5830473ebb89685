"""Rebuild a domain from its description. Only the kinds listed here can be built."""

from collections.abc import Callable
from typing import Any

from fktorch.errors import InputError, check_choice, check_positive
from fktorch.geometry.ball import Ball, Shell
from fktorch.geometry.box import Box, Space
from fktorch.geometry.csg.domain import Difference, Intersection, Union
from fktorch.geometry.domain import Domain
from fktorch.geometry.mesh.cad import CadSolid
from fktorch.geometry.mesh.domain import Mesh
from fktorch.geometry.planar.polygon import Polygon
from fktorch.geometry.sdf.domain import Sdf
from fktorch.geometry.vectors import as_vector


def _sdf(formula: str | None, low: Any, high: Any, callable: Any = None) -> Sdf:
    if formula is None:
        raise InputError("the domain was a Python function, which is not saved; give it again")
    return Sdf(formula, low, high)


_KINDS: dict[str, Callable[..., Domain]] = {
    "ball": Ball,
    "shell": Shell,
    "box": Box,
    "space": Space,
    "mesh": lambda vertices, faces: Mesh.quietly(vertices, faces, mended=True),
    "cad": CadSolid.restored,
    "polygon": Polygon,
    "loops": Polygon.from_loops,
    "sdf": _sdf,
    "union": lambda parts: Union(*map(build_domain, parts)),
    "intersection": lambda parts: Intersection(*map(build_domain, parts)),
    "difference": lambda parts: Difference(*map(build_domain, parts)),
    "rescaled": lambda domain, center, scale: build_domain(domain).rescaled(
        as_vector("center", center), check_positive("scale", scale)
    ),
}


def build_domain(description: dict[str, Any]) -> Domain:
    """The inverse of `Domain.describe`."""
    ((kind, arguments),) = description.items()
    return _KINDS[check_choice("the kind of domain", kind, _KINDS)](**arguments)
