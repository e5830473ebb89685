"""Hand surfaces to manifold3d, and take back its solids or its refusals."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import manifold3d
import numpy as np

from fktorch.errors import InputError


@contextmanager
def explaining_refusals() -> Iterator[None]:
    """manifold3d is lazy, so this must surround the first use of a solid as well as its making."""
    try:
        yield
    except manifold3d.ManifoldError as error:
        raise InputError(
            f"the surface bounds no solid that can be joined or cut ({error}); repair it in a "
            "mesh editor, or simplify the shape"
        ) from None


@explaining_refusals()
def polyhedron(vertices: np.ndarray, faces: np.ndarray) -> Any:
    """A closed and oriented surface as a solid of manifold3d."""
    arrays = np.array(vertices, np.float64, order="C"), np.array(faces, np.uint64, order="C")
    return manifold3d.Manifold(manifold3d.Mesh64(*arrays))


@explaining_refusals()
def indexed(solid: Any) -> tuple[np.ndarray, np.ndarray]:
    """The inverse of `polyhedron`."""
    mesh = solid.to_mesh64()
    vertices = np.array(mesh.vert_properties, np.float64).reshape(-1, 3)
    return vertices, np.array(mesh.tri_verts, np.int64).reshape(-1, 3)
