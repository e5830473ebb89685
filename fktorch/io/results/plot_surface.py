"""The walls of a 3-D domain, coloured by a value and seen from above at an angle."""

import functools
from typing import NamedTuple

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from PIL import Image, ImageDraw
from torch import Tensor

from fktorch.geometry.box import Box
from fktorch.geometry.domain import Domain
from fktorch.geometry.polyhedra.simplices import area_vectors, subdivided
from fktorch.geometry.polyhedra.solids import Faceter, corners_of
from fktorch.geometry.vectors import length

#: To the right, upwards, and towards the eye; z points up.
_EYE = np.array([[0.8480, 0.5299, 0.0], [-0.2488, 0.3981, 0.8829], [0.4679, -0.7488, 0.4695]])
_LIGHT = np.array([0.25, -0.5, 0.83])
#: About so many triangles are drawn, on this many pixels across.
_TRIANGLES, _PIXELS = 5000, 600


class WallMesh(NamedTuple):
    """Small triangles in the user's coordinates, and what each pixel shows of them."""

    corners: Tensor  # [F, 3, 3]
    triangle: np.ndarray  # [H, W]  or −1
    shares: np.ndarray  # [H, W, 3]  of its corners
    shade: np.ndarray  # [H, W]


@functools.lru_cache(1)
def walls_of(domain: Domain, region: Domain | None) -> WallMesh | None:
    """Those in the `region`, if the domain is unbounded; None if there are none."""
    shape = region or domain
    center, scale = (shape.low + shape.high) / 2, float(shape.size().max()) / 2
    faceter = Faceter(center, scale, Box(-2, 2, dim=3))
    solid = faceter.solid(domain)
    corners = corners_of(solid if region is None else solid ^ faceter.solid(region))
    if region is not None:
        gap = domain.distance(center + scale * corners.mean(1)).abs() / scale
        corners = corners[gap < 1e-6 + 2 * faceter.furthest]
    else:
        corners = corners[area_vectors(corners) @ torch.from_numpy(_EYE[2]) > 0]
    if not len(corners := corners[length(area_vectors(corners)) > 0]):
        return None
    side = float(5 * length(area_vectors(corners)).sum() / _TRIANGLES) ** 0.5
    corners = subdivided(corners, side)
    corners = corners[(corners.mean(1) @ torch.from_numpy(_EYE[2])).argsort(stable=True)]
    return _rastered(center + scale * corners, corners.numpy() @ _EYE.T)


def _rastered(corners: Tensor, seen: np.ndarray) -> WallMesh:
    """Paint the triangles from the back. `seen` [F, 3, 3] has them in the eye's coordinates."""
    low, high = seen.min((0, 1)), seen.max((0, 1))
    seen = (seen - low) * (_PIXELS / (high - low)[:2].max()) + 2
    image = Image.new("I", tuple(seen.max((0, 1))[:2].astype(int) + 3), -1)
    canvas = ImageDraw.Draw(image)
    for number, outline in enumerate(seen[..., :2].round().reshape(-1, 6).tolist()):
        canvas.polygon(outline, fill=number)
    triangle = np.asarray(image)
    sides = seen[:, 1:] - seen[:, :1]
    normals = np.cross(sides[:, 0], sides[:, 1])
    normals *= (np.where(normals[:, 2] < 0, -1, 1) / np.linalg.norm(normals, axis=1))[:, None]
    pixels = np.stack(np.meshgrid(*map(np.arange, image.size)), -1) - seen[triangle, 0, :2]
    shares = (pixels[..., None, :] @ np.linalg.pinv(sides[..., :2])[triangle])[..., 0, :]
    shares = np.concatenate([1 - shares.sum(2, keepdims=True), shares], 2).clip(0, 1)
    shares /= shares.sum(2, keepdims=True)
    normal, depth = normals[triangle], (shares * seen[triangle, :, 2]).sum(2)
    shade = 0.74 + 0.26 * normal @ (_EYE @ _LIGHT)
    # Lines where the surface bends sharply, or one wall passes before another.
    for axis in (0, 1):
        bent = (normal * np.roll(normal, 1, axis)).sum(2) < 0.8
        shade[bent | (np.abs(depth - np.roll(depth, 1, axis)) > 0.015 * _PIXELS)] = 0.25
    return WallMesh(corners, triangle, shares, shade)


def draw_surface(
    axes: Axes, walls: WallMesh, values: np.ndarray, levels: np.ndarray, colours: str
) -> None:
    """`values` [F, 3] at the corners, in the colours of the slices; and the axes' directions."""
    # Not in bands, which would mottle a wall that is held at one of their edges.
    shown = (walls.shares * values[walls.triangle]).sum(2)
    colour = colormaps[colours](Normalize(levels[0], levels[-1])(shown))[..., :3]
    colour = np.where(walls.triangle[..., None] < 0, 1, colour * walls.shade[..., None])
    axes.imshow(colour, origin="lower", interpolation="antialiased")
    origin, ways = np.full(2, -0.05 * _PIXELS), 0.09 * _PIXELS * _EYE[:2].T
    axes.add_collection(
        LineCollection([[origin, origin + way] for way in ways], colors="0.3", linewidths=0.9)
    )
    for name, (x, y) in zip("xyz", origin + 1.35 * ways, strict=True):
        axes.text(x, y, name, ha="center", va="center", fontsize="small", color="0.3")
    axes.set(xlim=(-0.08 * _PIXELS, colour.shape[1]), ylim=(-0.1 * _PIXELS, colour.shape[0]))
    axes.set_axis_off()
    axes.set_title("surface", fontsize="medium")
