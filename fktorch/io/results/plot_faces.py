"""A picture of a geometry's faces, each with its number."""

import os

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from fktorch.errors import counted
from fktorch.geometry.faces.base import Faces
from fktorch.geometry.faces.edges import Edges
from fktorch.geometry.faces.patches import Patches
from fktorch.geometry.polyhedra.simplices import area_vectors
from fktorch.io.results.plot import check_png, save_figure
from fktorch.io.results.plot_labels import Labels, deepest
from fktorch.io.results.plot_surface import VIEWS, draw_axes, eye_at, seen_by

#: A view's pixels across, its inches, and the points of a number.
_PIXELS, _INCHES, _POINTS = 900, 9.0, 10.0
#: The points at which an outline is drawn along each of its arcs.
_ALONG = 33
#: No picture has room for more numbers.
_MOST_LABELS = 1000


def save_faces(faces: Faces, path: str | os.PathLike[str]) -> None:
    check_png(path)
    save_figure(draw_faces(faces), path)


def draw_faces(faces: Faces) -> Figure:
    figure = Figure(dpi=100, facecolor="white")
    if isinstance(faces, Patches):
        shown = _draw_solid(figure, faces)
    else:
        assert isinstance(faces, Edges)
        shown = _draw_outline(figure, faces)
    title = counted(len(faces), "face")
    left = sorted(set(range(len(faces))) - shown)
    if left:
        listed = ", ".join(str(face + 1) for face in left[:20]) + (", …" if len(left) > 20 else "")
        title += f"; hidden or too crowded to show: {listed}"
    figure.suptitle(title, y=0.995)
    return figure


def _colours(face: np.ndarray, palette: str) -> np.ndarray:
    table = colormaps[palette]
    return table(face % table.N)[..., :3]


def _draw_solid(figure: Figure, faces: Patches) -> set[int]:
    """Each number stands in every view that has room for it, and in the best one in any case."""
    views, places = [], []
    for angles in VIEWS.values():
        eye = eye_at(*angles)
        facing = area_vectors(faces.corners) @ torch.from_numpy(eye[2]) > 0
        walls = seen_by(eye, faces.corners[facing], _PIXELS)
        label = faces.at(walls.corners.mean(1)).numpy()
        patch = np.where(walls.triangle < 0, -1, label[walls.triangle])
        views.append((walls, patch))
        places.append(deepest(patch))
    tall = 1.12 * max(patch.shape[0] for _, patch in views)
    figure.set_size_inches(2 * _INCHES, 2 * _INCHES * tall / (1.12 * _PIXELS) + 0.9)
    figure.subplots_adjust(0.01, 0.01, 0.99, 1 - 0.6 / figure.get_figheight(), 0.02, 0.06)
    panels, shown = figure.subplots(2, 2).flatten(), set[int]()
    height, labels = 1.12 * _POINTS / 72 * _PIXELS / _INCHES, []
    for axes, name, (walls, patch) in zip(panels, VIEWS, views, strict=True):
        colour = _colours(patch, "Set3") * walls.shade[..., None]
        colour[(patch != np.roll(patch, 1, 0)) | (patch != np.roll(patch, 1, 1))] = 0.2
        axes.imshow(np.where(patch[..., None] < 0, 1, colour), origin="lower")
        draw_axes(axes, walls, name)
        labels.append(Labels(axes, np.array([[0, 0], patch.shape[::-1]]), height, _POINTS))
    offers = [(room, face, n) for n, own in enumerate(places) for face, (_, room) in own.items()]
    for room, face, view in sorted(offers, reverse=True)[: len(views) * _MOST_LABELS]:
        wanted = face not in shown or room > 1.5 * height
        if wanted and labels[view].add(str(face + 1), *places[view][face]):
            shown.add(face)
    return shown


def _draw_outline(figure: Figure, faces: Edges) -> set[int]:
    outline, (low, high) = faces.outline, faces.outline.bounds()
    count = _ALONG if outline.curved else 2
    pieces = torch.arange(len(outline), device="cpu").repeat_interleave(count)
    along = torch.linspace(0, 1, count, dtype=torch.float64, device="cpu").repeat(len(outline))
    lines = outline.point(pieces, along).view(-1, count, 2).numpy()
    size, pixel = (high - low).numpy(), float((high - low).max()) / _PIXELS
    figure.set_size_inches(_INCHES + 1, _INCHES * max(size[1] / size.max(), 0.2) + 1.2)
    axes, colours = figure.subplots(), _colours(faces.label.numpy(), "tab10")
    axes.add_collection(LineCollection(list(lines), colors=colours, linewidths=2))
    axes.set(aspect="equal", xlabel="x", ylabel="y", adjustable="datalim")
    axes.margins(0.06)
    height = 1.3 * _POINTS / 72 * _PIXELS / _INCHES * pixel
    labels = Labels(axes, np.stack([low.numpy(), high.numpy()]), height, _POINTS)
    return {
        face
        for face in range(min(len(faces), _MOST_LABELS))
        if labels.add(str(face + 1), faces.point[face].numpy(), float(faces.area[face]) / 8)
    }
