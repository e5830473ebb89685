"""Figure 7: the samples that TD and Monte Carlo need for the same sampling error over the disk."""

import math
from pathlib import Path

import numpy as np

import fktorch as fk
from experiments.paper import disk, drawing
from experiments.paper.claims import Claim, Measured, below

POINTS = disk.even_points(1024)


def td_variance(name: str, walkers: int, steps: int, runs: int) -> Measured:
    """The variance of TD's solution from run to run, averaged over the disk."""
    values = disk.repeats(name, "max-sampling", walkers, steps, runs) @ disk.terms(name, POINTS).T
    squares = ((values - values.mean(0)) ** 2).mean(1) * runs / (runs - 1)
    return Measured(squares.mean(), squares.std(ddof=1) / math.sqrt(runs))


def monte_carlo_variances(name: str, walks: int) -> tuple[int, float, float]:
    """Steps taken, and the same variance for separate points and for a fit of the terms."""
    stepper = disk.td_stepper("max-sampling")
    estimate = fk.monte_carlo(disk.PROBLEMS[name], POINTS, walks, stepper=stepper, check_bias=False)
    variance, terms = estimate.stderr.numpy() ** 2, disk.terms(name, POINTS)
    leverage = (terms * np.linalg.pinv(terms).T).sum(1)
    return estimate.steps, variance.mean(), (leverage * variance).mean()


def run(out: Path, quick: bool) -> list[Claim]:
    pools, length, runs = ([2**10], 2**7, 3) if quick else ([2**8, 2**10, 2**12], 2**8, 8)
    figure, axes = drawing.panels(1, 2, 10, 4.2)
    found = []
    for panel, name in zip(axes, disk.PROBLEMS, strict=True):
        samples = np.array(pools) * length
        td = [td_variance(name, walkers, length, runs) for walkers in pools]
        errors = np.sqrt([variance.value for variance in td])
        bars = np.array([variance.stderr for variance in td]) / (2 * errors)
        panel.errorbar(samples, errors, bars, marker="o", label="TD (± 1 standard error)")
        plain = [monte_carlo_variances(name, w) for w in ((4, 16) if quick else (4, 32, 256))]
        steps, separate, fitted = np.array(plain).T
        panel.plot(steps, separate**0.5, "s-", label=f"Monte Carlo at {len(POINTS):,} points")
        panel.plot(steps, fitted**0.5, "^-", label="the same, fitted with TD's three terms")
        panel.set(title=name, xscale="log", yscale="log", xlabel="walker steps")
        panel.set_ylabel("root-mean-square sampling error")

        # Variance × samples is a method's price for any error. Only TD's is much in doubt.
        price = Measured(td[-1].value * samples[-1], td[-1].stderr * samples[-1])
        ratios = [price / Measured(v[-1] * steps[-1], 0) for v in (separate, fitted)]
        found += [
            below(
                f"samples {name}",
                f"{name}: TD needs far fewer samples than Monte Carlo",
                f"TD's samples over those for {len(POINTS):,} separate points",
                ratios[0],
                0.1,
            ),
            below(
                f"fitted {name}",
                f"(Ours) {name}: TD also beats Monte Carlo that is fitted with the same terms",
                "TD's samples over the fit's",
                ratios[1],
                1,
            ),
        ]
    figure.legend(*panel.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    drawing.save(figure, out, "td-samples")
    return found
