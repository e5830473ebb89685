"""Run the manual's examples, remake their pictures, and print their references.

python -m experiments.examples [NAME ...]      # with the [cad] and [bench] extras
"""

import argparse
import contextlib
import io
import shutil
import tempfile
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from PIL import Image

import fktorch as fk
from experiments import example_references as references
from experiments.benchmarks.closed_forms import down_and_out
from experiments.pages import DOCS, blocks, run_commands

FIGURES = DOCS / "figures"
PAGES = {"plate": DOCS.parent / "README.md", "cooled-plate": DOCS / "getting-started.md"}
PAGES |= {page.stem: page for page in sorted(DOCS.glob("examples/*.md")) if blocks(page, "sh")}


def allen_cahn() -> None:
    solution = fk.load("runs/allen-cahn")
    print("reference:", references.allen_cahn(np.zeros(1), np.array([0.3]), 16000))
    # Where a walker from the origin is, with the time t left: the network is trained only there.
    times = np.linspace(0.3, 0, 121)
    moves = np.random.default_rng(0).normal(0, (2 * 0.3 / 120) ** 0.5, (3, 120, 100))
    walks = np.concatenate([np.zeros((3, 1, 100)), moves.cumsum(1)], 1)
    print(f"trained: {solution([0] * 100 + [0.3]).item():.8f}")

    figure = Figure((6, 3.2), layout="constrained")
    axes = figure.subplots()
    for i, walk in enumerate(walks):
        reference = references.allen_cahn(np.linalg.norm(walk, axis=1), times, 2000)
        axes.plot(times, solution(np.column_stack([walk, times])), f"C{i}", label=f"walk {i + 1}")
        axes.plot(times, reference, "k:", linewidth=1, label="reference" if i == 2 else None)
    axes.set(xlabel="t", ylabel="u along a walk", xlim=(0.305, 0))
    axes.legend()
    save(figure, "allen-cahn")


def call_family() -> None:
    solution = fk.load("runs/calls")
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
    save(figure, "call-family")


def drum() -> None:
    domain = fk.load("runs/drum/mode-1.ckpt").domain
    for nodes in (500, 1000):
        step = float(domain.size().max()) / nodes
        sides = (
            torch.arange(a - 2 * step, b + 2 * step, step)
            for a, b in zip(domain.low, domain.high, strict=True)
        )
        grid = torch.stack(torch.meshgrid(*sides, indexing="ij"), 2).double()
        depth = -domain.distance(grid.flatten(0, 1)).view(grid.shape[:2])
        print(f"reference on {nodes} nodes: {references.drum(depth.numpy(), step, 6).tolist()}")


def save(figure: Figure, name: str) -> None:
    """Write a PNG with a palette, which makes it about three times smaller."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=90)
    image = Image.open(buffer).convert("RGB").quantize(255, Image.Quantize.MAXCOVERAGE)
    image.save(FIGURES / f"{name}.png", optimize=True)


#: What is done after a page's commands, once the run's own picture has been copied.
AFTERWARDS = {
    "allen-cahn": allen_cahn,
    "call-family": call_family,
    "drum": drum,
    "heater-block": lambda: shutil.copy("faces.png", FIGURES / "heater-block-faces.png"),
    "portfolio": lambda: print("reference:", references.portfolio()),
    "torch": lambda: shutil.copy("torch.png", FIGURES),
    "turing-spots": lambda: print("reference:", references.turing_spots(80)),
    "two-angles": lambda: print("reference:", *map(references.two_angles, (400, 800))),
}


def remake(name: str) -> None:
    """In a folder of its own, which has the problem files where the page expects them."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        shutil.copytree(Path(__file__).parent, "experiments")
        shutil.copy("experiments/problems/cooled-plate.yaml", ".")
        run_commands(
            PAGES[name],
            lambda command: ["--threads", "1"] if command in ("train", "eigen", "estimate") else [],
        )
        shutil.copy(next(Path("runs").glob("*/*.png")), FIGURES / f"{name}.png")
        if name in AFTERWARDS:
            AFTERWARDS[name]()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(PAGES))
    for each in parser.parse_args().names or PAGES:
        remake(each)
