"""Join the neighbouring faces of a file that lie on one surface, as the halves of a bore do.

Planes, cylinders, cones, spheres and tori are all Darboux cyclides: the zeros of
f = λ|x|⁴ + (l·x)|x|² + a quadratic. So one linear fit to points and normals tells whether two faces
share any of them, also where the file states them as splines.
"""

import numpy as np
import scipy

from fktorch.geometry.mesh.mending import components
from fktorch.geometry.mesh.surface import Surface, dot, norm
from fktorch.io.geometry.step.tessellation import Tessellation

#: Two faces are not tangent if their triangles meet at a smaller cosine than this everywhere.
_TANGENT = 0.95
#: The most vertices of a face that are fitted.
_POINTS = 48
#: Radians: the most by which the normals of one surface miss those of the fit.
_MISFIT = 2e-4
#: A file's edges may lie off its surfaces, so a gap counts for less than a turned normal.
_GAP_WEIGHT = 0.1


def whole_faces(given: Tessellation, surface: Surface, face: np.ndarray) -> np.ndarray:
    """[F] labels for the triangles of `surface`, from the file's `face` [F] that each lies on."""
    own, other = np.arange(face.size * 3) // 3, surface.twin // 3
    smooth = dot(surface.normal(own), surface.normal(other)) > _TANGENT
    pairs = np.stack([face[own], face[other]], 1)[smooth & (face[own] < face[other])]
    owner = given.faces()
    usable = np.flatnonzero(given.normals.any(1))
    usable = usable[np.argsort(owner[usable], kind="stable")]
    groups = np.split(usable, np.bincount(owner[usable], minlength=owner.max() + 1).cumsum()[:-1])
    groups = [np.random.default_rng(0).permutation(rows)[:_POINTS] for rows in groups]
    pairs = np.unique(pairs, axis=0)
    same = np.array([_misfit(given, groups[a], groups[b]) < _MISFIT for a, b in pairs], dtype=bool)
    return components(len(groups), *pairs[same].T)[face]


def _misfit(given: Tessellation, first: np.ndarray, second: np.ndarray) -> float:
    """That of the best cyclide through two faces' vertices, per unit of ∇f (Taubin, 1991)."""
    if not (len(first) and len(second)):
        return np.inf
    # A disc with a rounded rim is nearly a cyclide, so a plane is matched only with a plane.
    flat = [np.ptp(given.normals[rows], axis=0).max() < _MISFIT for rows in (first, second)]
    if flat[0] != flat[1]:
        return np.inf
    rows = np.r_[first, second]
    x, normal = given.vertices[rows], given.normals[rows]
    x = x - x.mean(0)
    values, slopes = _terms(x / norm(x).max())
    askew = np.cross(slopes, normal[:, None])
    misses = np.concatenate([_GAP_WEIGHT * (values - values.mean(0)), *askew.transpose(2, 0, 1)])
    slopes = np.concatenate(slopes.transpose(2, 0, 1))
    # The square of a plane has no slope on that plane, and must not count as a fit.
    _, sizes, ways = scipy.linalg.svd(slopes, full_matrices=False)
    kept = sizes > 1e-3 * sizes[0]
    return float(scipy.linalg.svdvals(misses @ (ways[kept].T / sizes[kept]))[-1])


def _terms(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The values [N, 13] and gradients [N, 13, 3] of a cyclide's terms, but for the constant."""
    # They are products of two of 1, x, y, z and |x|².
    factors = np.c_[np.ones(len(x)), x, dot(x, x)]
    slopes = np.zeros((len(x), 5, 3))
    slopes[:, 1:4], slopes[:, 4] = np.eye(3), 2 * x
    i, j = (np.delete(index, [0, 4]) for index in np.triu_indices(5))  # x² + y² + z² is there.
    products = factors[:, i, None] * slopes[:, j] + factors[:, j, None] * slopes[:, i]
    return factors[:, i] * factors[:, j], products
