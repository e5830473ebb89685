"""The walls of a 3-D domain, coloured by a value and seen at an angle."""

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

#: Degrees about z and above the horizon. Any direction faces one of them.
VIEWS = {
    "from above": (32, 28),
    "from behind": (212, 35),
    "from below": (122, -35),
    "from below and behind": (302, -35),
}
#: In the eye's coordinates.
_LIGHT = np.array([-0.05, 0.47, 0.88])
#: About so many triangles are drawn, on this many pixels across.
_TRIANGLES, _PIXELS = 5000, 600
#: One wall passes before another where the depth jumps by this share of the picture.
_STEP = 0.015


class WallMesh(NamedTuple):
    """Small triangles in the user's coordinates, and what each pixel shows of them."""

    corners: Tensor  # [F, 3, 3]
    triangle: np.ndarray  # [H, W]  or −1
    shares: np.ndarray  # [H, W, 3]  of its corners
    shade: np.ndarray  # [H, W]
    depth: np.ndarray  # [H, W]  in pixels, towards the eye
    camera: np.ndarray  # [3, 4]  takes (x, y, z, 1) to a pixel's place and depth

    def placed(self, x: Tensor) -> tuple[np.ndarray, np.ndarray]:
        """The pixels [N, 2] of points [N, 3], and [N] whether no wall hides them."""
        seen = x.numpy() @ self.camera[:, :3].T + self.camera[:, 3]
        column, row = (
            seen[:, :2].round().clip(0, np.array(self.depth.shape[::-1]) - 1).astype(int).T
        )
        before = self.depth[row, column] - seen[:, 2] > _STEP * max(self.depth.shape) / 2
        return seen[:, :2], ~before | (self.triangle[row, column] < 0)


def eye_at(turn: float, rise: float) -> np.ndarray:
    """[3, 3] to the right, upwards, and towards an eye at these degrees. z points up."""
    a, b = np.radians([turn, rise])
    right = np.array([np.cos(a), np.sin(a), 0])
    towards = np.array([np.sin(a) * np.cos(b), -np.cos(a) * np.cos(b), np.sin(b)])
    return np.stack([right, np.cross(towards, right), towards])


@functools.lru_cache(len(VIEWS))
def walls_of(domain: Domain, region: Domain | None, side: str) -> WallMesh | None:
    """Those in the `region`, if the domain is unbounded; None if there are none."""
    shape, eye = region or domain, eye_at(*VIEWS[side])
    center, scale = (shape.low + shape.high) / 2, float(shape.size().max()) / 2
    faceter = Faceter(center, scale, Box(-2, 2, dim=3))
    solid = faceter.solid(domain)
    corners = corners_of(solid if region is None else solid ^ faceter.solid(region))
    if region is not None:
        gap = domain.distance(center + scale * corners.mean(1)).abs() / scale
        corners = corners[gap < 1e-6 + 2 * faceter.furthest]
    else:
        corners = corners[area_vectors(corners) @ torch.from_numpy(eye[2]) > 0]
    corners = corners[length(area_vectors(corners)) > 0]
    if not len(corners):
        return None
    return seen_by(eye, center + scale * corners, _PIXELS)


def seen_by(eye: np.ndarray, corners: Tensor, across: int) -> WallMesh:
    """Paint triangles [F, 3, 3] from the back, on so many pixels `across`."""
    areas, count = length(area_vectors(corners)), _TRIANGLES * (across / _PIXELS) ** 2
    corners = subdivided(corners[areas > 0], float(5 * areas.sum() / count) ** 0.5)
    corners = corners[(corners.mean(1) @ torch.from_numpy(eye[2])).argsort(stable=True)]
    seen = corners.numpy() @ eye.T
    low, high = seen.min((0, 1)), seen.max((0, 1))
    zoom = across / (high - low)[:2].max()
    seen, camera = (seen - low) * zoom + 2, np.c_[zoom * eye, 2 - zoom * low]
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
    shade = 0.74 + 0.26 * normal @ _LIGHT
    # Lines where the surface bends sharply, or one wall passes before another.
    for axis in (0, 1):
        bent = (normal * np.roll(normal, 1, axis)).sum(2) < 0.8
        shade[bent | (np.abs(depth - np.roll(depth, 1, axis)) > _STEP * across)] = 0.25
    return WallMesh(corners, triangle, shares, shade, depth, camera)


def draw_surface(
    axes: Axes, walls: WallMesh, values: np.ndarray, levels: np.ndarray, colours: str, title: str
) -> None:
    """`values` [F, 3] at the corners, in the colours of the slices."""
    # Not in bands, which would mottle a wall that is held at one of their edges.
    shown = (walls.shares * values[walls.triangle]).sum(2)
    colour = colormaps[colours](Normalize(levels[0], levels[-1])(shown))[..., :3]
    colour = np.where(walls.triangle[..., None] < 0, 1, colour * walls.shade[..., None])
    axes.imshow(colour, origin="lower", interpolation="antialiased")
    draw_axes(axes, walls, title)


def draw_axes(axes: Axes, walls: WallMesh, title: str) -> None:
    """The directions of x, y and z, in the corner of its picture."""
    (height, width), size, eye = walls.depth.shape, max(walls.depth.shape), walls.camera[:2, :3]
    origin, ways = np.full(2, -0.04 * size), 0.06 * size * eye.T / np.linalg.norm(eye[0])
    axes.add_collection(
        LineCollection([[origin, origin + way] for way in ways], colors="0.3", linewidths=0.9)
    )
    for name, (x, y) in zip("xyz", origin + 1.35 * ways, strict=True):
        axes.text(x, y, name, ha="center", va="center", fontsize="small", color="0.3")
    axes.set(xlim=(-0.12 * size, width), ylim=(-0.12 * size, height))
    axes.set_axis_off()
    axes.set_title(title, fontsize="medium")
