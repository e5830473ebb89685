"""Remake the guides' pictures and numbers: `python -m experiments.guides`."""

import argparse
import io
import shutil
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from PIL import Image

import fktorch as fk
from experiments import guide_references as references
from experiments.benchmarks.closed_forms import down_and_out, merton_put
from experiments.gallery import PROBLEMS, read_options, train
from fktorch.io.results.plot_modes import save_modes


def cooled_plate(options: argparse.Namespace) -> None:
    solution = train("cooled-plate", {"tol": 1e-5}, options)
    compare("cooled-plate", solution, [[0.6, 0.2]], [18.254], walks=10_000)
    copy_picture("cooled-plate", options)


def narrow_escape(options: argparse.Namespace) -> None:
    solution = train("narrow-escape", {"tol": 1e-5}, options)
    exact = 0.25 - np.log(np.sin(np.pi / 16))
    compare("narrow-escape", solution, [[0, 0]], [exact], walks=4000)
    copy_picture("narrow-escape", options)


def muller_brown(options: argparse.Namespace) -> None:
    solution = train("muller-brown", {}, options)
    points = np.array([[-0.822, 0.624], [-0.05, 0.467], [0.212, 0.293]])
    sides = np.linspace(references.LOW + 1e-6, references.HIGH - 1e-6, 70)
    x, y = np.meshgrid(*sides.T)
    grid = np.column_stack([x.ravel(), y.ravel()])
    inside = solution.contains(grid).numpy()
    print(f"  reference on a mesh half as fine: {references.committor(points, 0.05)}")
    reference = references.committor(np.vstack([points, grid[inside]]), 0.025)
    compare("muller-brown", solution, points, reference[:3], 2000, fk.Euler(dt=1e-4))

    q, error = np.ma.masked_all((2, *x.shape))
    q[inside.reshape(x.shape)] = solution(grid[inside]).numpy()
    error[~q.mask] = q.compressed() - reference[3:]
    relative = np.linalg.norm(error.compressed()) / np.linalg.norm(reference[3:])
    print(f"  against the reference: relative L2 {relative:.1e}, largest {abs(error).max():.1e}")

    figure = Figure((8.6, 3.4), layout="constrained")
    ranges = np.linspace(0, 1, 11), np.linspace(-1, 1, 12) * abs(error).max()
    panels = ("Committor", q.clip(0, 1), "viridis"), ("Less finite elements", error, "RdBu_r")
    for axes, levels, (title, values, colours) in zip(
        figure.subplots(1, 2), ranges, panels, strict=True
    ):
        filled = axes.contourf(x, y, values, levels, cmap=colours)
        figure.colorbar(filled, ticks=np.linspace(levels[0], levels[-1], 3), format="%.2g")
        energy, grey = references.potential(x, y), {"colors": "0.55", "linewidths": 0.5}
        axes.contour(x, y, energy, np.arange(-120, 61, 20), linestyles="solid", **grey)
        for name, center in zip("AB", references.BASINS, strict=True):
            axes.add_patch(Circle(center, 0.125, facecolor="white", edgecolor="black", zorder=3))
            axes.text(*center, name, ha="center", va="center_baseline")
        axes.plot(*points.T, "kx")
        axes.set(title=title, xlabel="x", ylabel="y", aspect="equal")
    save(figure, options.figures / "guide-muller-brown.png")


def two_angles(options: argparse.Namespace) -> None:
    value, error, _ = train("two-angles", {}, options).measure()["rate"]
    print(f"  rate {value:.8g} ± {error:.1e}; reference", *map(references.two_angles, (400, 800)))
    copy_picture("two-angles", options)


def modes(name: str, count: int, options: argparse.Namespace, **values: float) -> fk.Domain:
    found = fk.eigen(fk.load_problem(PROBLEMS / f"{name}.yaml").at(**values), count)
    print(f"{name} {values}: {found} in {found.modes[0].summary['seconds']:.0f} s")
    save_modes(found.modes, options.figures / f"guide-{name}.png")
    return found.modes[0].domain


def drum(options: argparse.Namespace) -> None:
    domain = modes("drum", 6, options)
    for nodes in (500, 1000):
        step = float(domain.size().max()) / nodes
        sides = (
            torch.arange(a - 2 * step, b + 2 * step, step)
            for a, b in zip(domain.low, domain.high, strict=True)
        )
        grid = torch.stack(torch.meshgrid(*sides, indexing="ij"), 2).double()
        depth = -domain.distance(grid.flatten(0, 1)).view(grid.shape[:2])
        print(f"  reference on {nodes} nodes: {references.drum(depth.numpy(), step, 6).tolist()}")


def oscillator_chain(options: argparse.Namespace) -> None:
    modes("oscillator-chain", 1, options, g=0.1)
    modes("oscillator-chain", 3, options)
    rates = np.sqrt(1 + 4 * np.sin(np.arange(10) * np.pi / 20) ** 2)
    print(f"  exact: {(rates.sum() / 2 + np.array([0, *rates[:2]])).tolist()}")


def barrier_basket(options: argparse.Namespace) -> None:
    solution = train("barrier-basket", {"update": "soap", "steps": 6000}, options)

    def states(first: np.ndarray) -> np.ndarray:
        return np.array([[spot, 100, 100, 1.0] for spot in first])

    marks, line = states(np.array([100, 82, 90, 110, 120])), states(np.linspace(80, 120, 81))
    reference, stderr = references.basket(marks[:, :3], 200_000, 32)
    print(f"  reference price and deltas: {reference[0]} ± {stderr[0]}")
    print("  with 8 steps: {} ± {}".format(*references.basket(marks[:1, :3], 200_000, 8)))
    print(f"  trained deltas: {solution.gradient(marks[0]).numpy()}")
    compare("barrier-basket", solution, marks[:1], reference[:1, 0], walks=40_000)

    figure = Figure((8.6, 3.2), layout="constrained")
    price, deltas = figure.subplots(1, 2)
    price.plot(line[:, 0], solution(line), "k", label="trained")
    price.plot(marks[:, 0], reference[:, 0], "ko", fillstyle="none", label="reference")
    for i, delta in enumerate(solution.gradient(line).T):
        deltas.plot(line[:, 0], delta, f"C{i}", label=f"asset {i + 1}")
        deltas.plot(marks[:, 0], reference[:, i + 1], f"C{i}o", fillstyle="none")
    for axes, label in (price, "Price"), (deltas, "Delta"):
        axes.set(xlabel="Asset 1, with the others at 100", ylabel=label)
        axes.legend()
    save(figure, options.figures / "guide-barrier-basket.png")


def allen_cahn(options: argparse.Namespace) -> None:
    solution = train("allen-cahn", {"steps": 3000}, options)
    # Where a walker from the origin is, with the time t left: the network is trained only there.
    times = np.linspace(0.3, 0, 121)
    moves = np.random.default_rng(0).normal(0, (2 * 0.3 / 120) ** 0.5, (3, 120, 100))
    walks = np.concatenate([np.zeros((3, 1, 100)), moves.cumsum(1)], 1)
    at_origin = [references.allen_cahn(np.zeros(1), times[:1], cells) for cells in (8000, 16000)]
    print(f"  reference on 8,000 and 16,000 cells: {at_origin[0][0]:.8f}, {at_origin[1][0]:.8f}")
    print(f"  trained: {solution([0] * 100 + [0.3]).item():.8f}")

    figure = Figure((6, 3.2), layout="constrained")
    axes = figure.subplots()
    for i, walk in enumerate(walks):
        reference = references.allen_cahn(np.linalg.norm(walk, axis=1), times, 2000)
        axes.plot(times, solution(np.column_stack([walk, times])), f"C{i}", label=f"walk {i + 1}")
        axes.plot(times, reference, "k:", linewidth=1, label="reference" if i == 2 else None)
    axes.set(xlabel="t", ylabel="u along a walk", xlim=(0.305, 0))
    axes.legend()
    save(figure, options.figures / "guide-allen-cahn.png")


def call_family(options: argparse.Namespace) -> None:
    solution = train("call-family", {}, options)
    prices = torch.linspace(90, 130, 161, dtype=torch.float64, requires_grad=True)
    figure = Figure((9.6, 3.0), layout="constrained")
    panels = figure.subplots(1, 3)
    for sigma in (0.1, 0.25, 0.4):
        points = torch.column_stack([prices, prices.new_tensor([0.5, sigma, 0.05]).repeat(161, 1)])
        exact = down_and_out(*points.T)
        for order, axes in enumerate(panels):
            found = (
                fk.derivative(solution, points, *["x1"] * order).value
                if order
                else solution(points)
            )
            axes.plot(prices.detach(), found.detach(), label=f"σ = {sigma}")
            axes.plot(prices.detach()[::10], exact.detach()[::10], "k.", markersize=4)
            exact = torch.autograd.grad(exact.sum(), prices, create_graph=True)[0]
    for axes, label in zip(panels, ("Price", "Delta", "Gamma"), strict=True):
        axes.set(xlabel="Asset", ylabel=label)
    panels[0].legend()
    save(figure, options.figures / "guide-call-family.png")


def own_picture(name: str, options: argparse.Namespace) -> None:
    """`experiments.benchmarks.families` has the references."""
    train(name, {}, options)
    copy_picture(name, options)


def compare(
    name: str,
    solution: fk.Solution,
    points: Any,
    reference: Any,
    walks: int,
    stepper: fk.Euler | None = None,
) -> None:
    """Print the reference, the trained value and what `fktorch estimate` gives, at each point."""
    problem = fk.load_problem(PROBLEMS / f"{name}.yaml")
    estimate = fk.monte_carlo(problem, points, walks, stepper=stepper)
    for i, (point, value) in enumerate(zip(points, solution(points), strict=True)):
        print(
            f"  at {point}: reference {reference[i]:.7g}, trained {value:.7g}, {walks} walks "
            f"{estimate.mean[i]:.5g} ± {estimate.stderr[i]:.2g} "
            f"(step bias {estimate.bias[i]:.2g} ± {estimate.bias_stderr[i]:.2g})",
            flush=True,
        )


def solid(name: str, options: argparse.Namespace) -> None:
    """`experiments.benchmarks.solids` has the references."""
    for quantity, (value, error, _) in train(name, {}, options).measure().items():
        print(f"  {quantity}: {value:.7g} ± {error:.2g}")
    copy_picture(name, options)


def system(name: str, points: list, of: str, options: argparse.Namespace) -> None:
    solution = train(name, {}, options)
    print(f"  at {points}: {solution.evaluate(of, points).tolist()}")
    forces = ["dot(stress, normal)"] * (solution.reached is None)
    for quantity, (value, error, _) in solution.measure(forces).items():
        print(f"  {quantity}: {value:.9g} ± {error:.2g}")
    copy_picture(name, options)


def heater_block(options: argparse.Namespace) -> None:
    fk.faces(PROBLEMS / "heater-block.yaml", options.figures / "guide-heater-block-faces.png")
    solid("heater-block", options)


def aquifer(options: argparse.Namespace) -> None:
    solution = train("aquifer", {}, options)
    print({key: solution.summary[key] for key in ("fields", "noise")})
    print({key: own[:2] for key, own in solution.measure().items() if key.startswith("flux")})
    copy_picture("aquifer", options)


def turing_spots(options: argparse.Namespace) -> None:
    system("turing-spots", [[0.5, 0.5, 1]], "u", options)
    print("  reference:", references.turing_spots(80))


def portfolio(options: argparse.Namespace) -> None:
    solution, point = train("portfolio", {}, options), [1, 10]
    print(f"  u {solution(point).tolist()}, a and c {solution.policy(point).tolist()}")
    print("  reference:", references.portfolio())
    bounds("portfolio", solution, point, 2000)
    copy_picture("portfolio", options)


def max_call(options: argparse.Namespace) -> None:
    solution, point = train("max-call", {"seconds": 120}, options), [100] * 5 + [3]
    print(f"  u {solution(point).tolist()}")
    bounds("max-call", solution, point, 100_000)
    copy_picture("max-call", options)


def jump_put(options: argparse.Namespace) -> None:
    solution = train("jump-put", {}, options)
    exact = merton_put(100, 100, 0.05, 0.15, 0.5, (1, -0.2, 0.1))
    compare("jump-put", solution, [[100, 0.5]], [exact], walks=10_000)
    copy_picture("jump-put", options)


def bounds(name: str, solution: fk.Solution, point: list, walks: int) -> None:
    problem, start = fk.load_problem(PROBLEMS / f"{name}.yaml"), time.perf_counter()
    found = fk.monte_carlo(problem, point, walks, control=solution)
    seconds = time.perf_counter() - start
    print(f"  {found}, dual {found.dual} ± {found.dual_stderr}, in {seconds:.0f} s", flush=True)


def copy_picture(name: str, options: argparse.Namespace) -> None:
    shutil.copy(options.runs / name / "solution.png", options.figures / f"guide-{name}.png")


def save(figure: Figure, path: Path) -> None:
    """Write a PNG with a palette, which makes it about three times smaller."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=90)
    image = Image.open(buffer).convert("RGB").quantize(255, Image.Quantize.MAXCOVERAGE)
    image.save(path, optimize=True)


GUIDES = {
    "cooled-plate": cooled_plate,
    "muller-brown": muller_brown,
    "two-angles": two_angles,
    "drum": drum,
    "oscillator-chain": oscillator_chain,
    "narrow-escape": narrow_escape,
    "barrier-basket": barrier_basket,
    "allen-cahn": allen_cahn,
    "call-family": call_family,
    "cylinder-flow": partial(system, "cylinder-flow", [[0.15, 0.2], [0.25, 0.2]], "p"),
    "pulled-strip": partial(system, "pulled-strip", [[60, 30]], "stress"),
    "turing-spots": turing_spots,
    "heater-block": heater_block,
    "portfolio": portfolio,
    "max-call": max_call,
    "jump-put": jump_put,
    **{name: partial(own_picture, name) for name in ("american-put", "american-basket")},
    "aquifer": aquifer,
    **{name: partial(solid, name) for name in ("heat-sink", "chip", "cube-capacitance")},
}

if __name__ == "__main__":
    chosen = read_options(__doc__, GUIDES)
    for guide in chosen.only:
        GUIDES[guide](chosen)
