"""What the figures share."""

import io
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from PIL import Image


def panels(rows: int, columns: int, width: float, height: float, **options: Any) -> tuple[Any, Any]:
    """A figure, sized in inches, and its grid of axes."""
    figure = Figure(figsize=(width, height), layout="constrained")
    return figure, figure.subplots(rows, columns, **options)


def draw_disk(axes: Any, values: np.ndarray, **options: Any) -> Any:
    """Colour the unit disk by `values` [rings, sectors]; sector 0 is centred on the x₁ axis."""
    rings, sectors = values.shape
    radius = np.linspace(0, 1, rings + 1)[:, None]
    angle = (np.arange(sectors + 1) - 0.5) * 2 * np.pi / sectors
    x, y = radius * np.cos(angle), radius * np.sin(angle)
    mesh = axes.pcolormesh(x, y, values, cmap="RdBu_r", **options)
    axes.plot(x[-1], y[-1], color="black", linewidth=0.6)
    axes.set(aspect="equal", xlabel="$x_1$", ylabel="$x_2$", xticks=[-1, 0, 1], yticks=[-1, 0, 1])
    axes.set(xlim=(-1.05, 1.05), ylim=(-1.05, 1.05))
    return mesh


def save(figure: Figure, out: Path, name: str, colours: int = 255) -> None:
    """Write paper-NAME.png with a palette, which makes it about three times smaller."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=90)
    image = Image.open(buffer).convert("RGB").quantize(colours, Image.Quantize.MEDIANCUT)
    image.save(out / f"paper-{name}.png", optimize=True)
