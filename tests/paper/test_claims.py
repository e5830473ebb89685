"""Run each script in quick mode, and hold it to the paper's claims."""

import importlib
import math
import random
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image
from scipy import stats

import fktorch as fk
from experiments.paper import bias_table, disk, half_line, root_finding
from experiments.paper.__main__ import main
from experiments.paper.claims import Measured, above, below, near, table

REFUTED = {"corollary", "theta low", "theta high"}
#: Too close to their bounds for the quick mode's sample to settle.
CLOSE = {"Poisson low", "max-sampling Dirichlet", "max-sampling Poisson"}
#: The verdict depends on the size of the sample, so the tests bound the number instead.
OPEN = {"alike", "fitted Dirichlet", "fitted Poisson"}


def run(name, out):
    """The script's claims by key, once their verdicts and its figure have been checked."""
    claims = importlib.import_module(f"experiments.paper.{name}").run(out, quick=True)
    for claim in claims:
        if claim.key in CLOSE:
            assert claim.holds is not False, claim
        elif claim.key not in OPEN:
            assert claim.holds is (claim.key not in REFUTED), claim
    path = out / f"paper-{name.replace('_', '-')}.png"
    assert path.stat().st_size < 110_000
    with Image.open(path) as image:
        assert len(image.getcolors()) > 20
    assert claims
    return {claim.key: claim.measured for claim in claims}


def test_one_command_writes_the_figures_and_every_cell_of_the_bias_table(tmp_path, capsys):
    out = tmp_path / "new"
    main(["--quick", "--out", str(out), "--only", "bias_table", "root_finding"])
    written = (out / "claims.md").read_text(encoding="utf-8")
    assert written == capsys.readouterr().out
    assert [row.split("|")[-2].strip() for row in written.splitlines()[2:]] == ["yes"] * 3
    assert (out / "bias-table.md").read_text(encoding="utf-8").count("±") == 30
    assert (out / "paper-root-finding.png").exists()


@pytest.mark.parametrize("swap", [{"exit": "naive"}, {"hit": "naive"}])
def test_the_bias_table_notices_a_naive_rule(swap):
    stepper = fk.Euler(0.1, exit="max-sampling", hit="corrected", source="left")
    cell = (0.1, "max-sampling", "Poisson", "corrected")
    right, wrong = (disk.bias("Poisson", s, 2**12, 0) for s in (stepper, replace(stepper, **swap)))
    assert bias_table.misfit(cell, right) < 4 < bias_table.misfit(cell, wrong)


def test_the_corrected_rules_gain_over_the_whole_disk(tmp_path):
    found = run("bias_maps", tmp_path)
    for name in disk.PROBLEMS:
        share = found[f"max-sampling {name}"]
        assert share.value + 3 * share.stderr < 0.2


def test_the_naive_exit_is_of_order_one_half_and_the_bubble_mends_it(tmp_path):
    found = run("bubble_radius", tmp_path)
    for name in disk.PROBLEMS:
        assert 4 * found[f"order {name}"].stderr < 0.4  # so that orders 0 and 1 are ruled out


def test_root_finding_for_each_theta(tmp_path):
    late = run("theta", tmp_path)["late"]
    assert late.value + 3 * late.stderr < 1.5 / 4  # max-sampling finds the right step


def test_first_passage_times_against_the_levy_law(tmp_path):
    found = run("first_passage", tmp_path)
    assert abs(found["alike"].value) < abs(found["beats corrected"].value) / 3


def test_td_finds_the_coefficients_from_fewer_samples(tmp_path):
    naive = run("td_learning", tmp_path)["Poisson naive"]
    assert naive.value == pytest.approx(-0.03, abs=0.005)
    found = run("td_samples", tmp_path)  # shares its runs with td_learning
    for name in disk.PROBLEMS:
        # Fitting 3 terms to 1,024 points divides the variance by about 1,024 / 3.
        gain = found[f"fitted {name}"].value / found[f"samples {name}"].value
        assert gain == pytest.approx(1024 / 3, rel=0.5)


@pytest.mark.parametrize(("hit", "accepted"), [("exact", True), ("corrected", False)])
def test_the_ks_distance_is_scipys(hit, accepted):
    times = half_line.passage_times(fk.Euler(1.5, hit=hit), 2**15, seed=1)
    # Give the walks that outlast the limit evenly spread times from the law's own tail.
    late, level = np.isinf(times), stats.levy.cdf(half_line.LIMIT)
    times_in_full = times.copy()
    times_in_full[late] = stats.levy.ppf(np.linspace(level, 1, late.sum() + 2)[1:-1])
    result = stats.kstest(times_in_full, stats.levy.cdf)
    assert half_line.ks_distance(times).value == pytest.approx(result.statistic, abs=1e-4)
    assert (result.pvalue > 0.001) == accepted


def scalar_first_step(theta, rng, dt=1.5, epsilon=0.01):
    """Algorithm 2 in plain Python: the exit time within one step from distance 1, or `dt`."""
    begin, end, low, high = 0.0, dt, -1.0, rng.gauss(-1, dt**0.5)
    if high < 0 and rng.random() > math.exp(-2 * low * high / dt):
        return dt
    while high > 0:
        span = end - begin
        time = begin + theta * span
        x = rng.gauss(low + theta * (high - low), (theta * (1 - theta) * span) ** 0.5)
        if x > 0 or rng.random() < math.exp(-2 * low * x / (theta * span)):
            end, high = time, x
        else:
            begin, low = time, x
        if high > 0 and abs(x) <= epsilon:
            return time
    return begin + (end - begin) * low / (low + high)


@pytest.mark.parametrize("theta", [0.05, 0.95])
def test_root_finding_is_the_papers_algorithm(theta):
    """The paper ranks the values of θ the other way round, so check with code of its own."""
    rng = random.Random(0)
    scalar = np.array([scalar_first_step(theta, rng) for _ in range(2**15)])
    stepper = fk.Euler(1.5, hit="root-finding", theta=theta, epsilon=0.01)
    ours = half_line.passage_times(stepper, 2**15)
    assert stats.ks_2samp(scalar[scalar < 1.5], ours[ours < 1.5]).pvalue > 0.001


def test_the_pictured_brackets_close_in_on_the_wall():
    rounds = root_finding.example()
    gap = np.linalg.norm(rounds, axis=2) - 1
    assert (gap[:, 0] < 0).all() and (gap[:, 1] > 0).all()
    for before, after, side in zip(rounds, rounds[1:], gap[:, 2] > 0, strict=False):
        expected = before[:2].copy()
        expected[int(side)] = before[2]
        np.testing.assert_allclose(after[:2], expected)


def test_a_refuted_claim_stands_out_in_the_table():
    claim = near("key", "A claim", "x", Measured(-0.01234, 0.0005), 0)
    assert "| A claim | x = 0 | −0.0123 | 0.0005 | **no** |" in table([claim])


def test_a_verdict_needs_three_standard_errors():
    numbers = [Measured(value, 0.1) for value in (0.6, 0.9, 1.1, 1.4)]
    assert [below("", "", "", x, 1).holds for x in numbers] == [True, None, None, False]
    assert [above("", "", "", x, 1).holds for x in numbers] == [False, None, None, True]
