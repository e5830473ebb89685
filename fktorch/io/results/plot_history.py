"""Curves of u against time, at a few places that tell the most."""

import torch
from matplotlib.axes import Axes
from torch import Tensor

from fktorch.io.results.view import Grid, View
from fktorch.problems.extent import sample_region
from fktorch.randomness import make_generator

#: The moments of a curve, which show some hundreds of cycles; and those of the search for places.
_MOMENTS, _GLANCES = 4001, 12


def draw_history(axes: Axes, view: View) -> None:
    times = torch.linspace(0, view.reached, _MOMENTS, dtype=torch.float64, device="cpu")
    for x in _places(view):
        values = Grid((view.dim,), (times,), view.at(x, 0)).map(view.value)
        shown = ", ".join(view.rounded(x)[:3] + (["…"] if view.dim > 3 else []))
        label = f"x = {shown}" if view.dim == 1 else f"({shown})"
        axes.plot(times.numpy(), values.numpy(), linewidth=1.1, label=label)
    axes.set(xlabel="t", ylabel="u", xlim=(0, view.horizon))
    axes.locator_params(nbins=5)
    axes.grid(color="0.9")
    axes.legend(fontsize="small")


def _places(view: View) -> Tensor:
    """[K, d] where u changes the most, and then those whose curves are least like the others."""
    if view.point is not None:
        return view.point[None]
    generator = make_generator(0, "history")
    x = sample_region(
        view.region or view.domain, view.domain, min(256, 8192 // view.dim), generator
    )
    # Uneven steps, so that they do not all meet a cycle at one phase.
    times = (view.reached * ((n + 1) / _GLANCES) ** 1.37 for n in range(_GLANCES))
    table = torch.stack([view.value(view.at(x, time)) for time in times], 1).nan_to_num(0, 0, 0)
    chosen = [int(table.std(1).argmax())]
    gaps = (table - table[chosen[0]]).norm(dim=1)
    least = 0.05 * float(gaps.max())
    while len(chosen) < 4 and gaps.max() > least:
        chosen.append(int(gaps.argmax()))
        gaps = gaps.minimum((table - table[chosen[-1]]).norm(dim=1))
    return x[chosen][x[chosen, 0].argsort()]
