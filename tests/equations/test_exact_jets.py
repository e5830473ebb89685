"""A network's own jets, and their Jacobian, are those that autograd finds."""

import pytest
import torch
from torch.func import jvp

import fktorch as fk
from fktorch.equations.equation import Directions
from fktorch.equations.taylor import Seeds
from fktorch.models.featured import FeaturedMLP
from fktorch.models.walled import WalledMLP
from fktorch.models.warped import WarpedMLP
from fktorch.randomness import make_generator, normal
from fktorch.samplers.points import interior_points

BOX = fk.Box([0, 0, 0], [1, 2, 1])
STEADY = fk.Problem(BOX, -1, 0)
TIMED = fk.Problem(BOX, -1, 0, time={"horizon": 1, "initial": 0})
TANH = {"activation": "tanh"}
MODELS = {
    "silu": (STEADY, lambda p: fk.MLP(p, 5, 3, waves=2)),
    "gelu": (STEADY, lambda p: fk.MLP(p, 5, 2, gated=False)),
    "tanh": (STEADY, lambda p: fk.MLP(p, 5, 1, gated=False, **TANH)),
    "periodic": (fk.Problem(BOX, -1, 0, periodic=["y"]), lambda p: fk.MLP(p, 4, 3, **TANH)),
    "featured": (
        STEADY,
        lambda p: FeaturedMLP(p, 4, 2, peaks=[[0, 0.1, 0, 0.3]], ridges=[0.1], roots=[[1, 1.0]]),
    ),
    "warped": (
        TIMED,
        lambda p: WarpedMLP(p, 4, 2, logs=[[1, -1.1, 0.2]], root_time=True, turned=True),
    ),
    "walled": (
        fk.Problem(fk.Shell(0, 1, 2, dim=3), -1, 0),
        lambda p: WalledMLP(
            p, 4, 2, peaks=[], ridges=[], roots=[], walls=[[0.5, 1], [1, 3]], units=[1, 2], gain=3
        ),
    ),
}


def drawn(name, summed, dtype=torch.float64):
    problem, make = MODELS[name]
    model, generator = make(problem).to(dtype), make_generator(0)
    if name == "warped":
        model.mixing += 0.3 * normal(generator, *model.mixing.shape)
    points = interior_points(problem.scaled, problem.scaled.probes[:7])
    ways = normal(generator, 7, 3, points.state.shape[1])
    return model, points, ways, Seeds(points, Directions(ways[:, :2], ways[:, 2:], summed=summed))


def by_autograd(model, state, ways):
    """[B, 3] each: the first and the second derivatives."""

    def along(way):
        return jvp(lambda x: jvp(model, (x,), (way,))[1], (state,), (way,))

    pairs = [along(way.contiguous()) for way in ways.unbind(1)]
    return [torch.stack(each, 1) for each in zip(*pairs, strict=True)]


@pytest.mark.parametrize("summed", [False, True])
@pytest.mark.parametrize("name", MODELS)
def test_jets_and_their_jacobian(name, summed):
    model, points, ways, seeds = drawn(name, summed)
    tangent, (first, second) = model.tangent(), by_autograd(model, points.state, ways)
    second = second[:, :2].sum(1, keepdim=True) if summed else second[:, :2]
    expected = torch.cat([model(points.state)[:, None], first, second], 1)
    values = tangent.values(theta := tangent.get(), seeds.states)
    torch.testing.assert_close(values[..., 0], expected, rtol=1e-11, atol=1e-12)
    torch.testing.assert_close(seeds.jet(values).second.sum(1)[:, 0], second.sum(1))

    factors = normal(make_generator(1), *values.shape)
    tangent.jacobian(theta, seeds.states, factors, jacobian := theta.new_empty(7, len(theta)))
    for row, total in zip(jacobian, (factors[..., 0] * expected).sum(1), strict=True):
        slopes = torch.autograd.grad(total, model.matrices(), retain_graph=True)
        torch.testing.assert_close(row, torch.cat([slope.flatten() for slope in slopes]))


def test_jets_keep_their_digits_in_float32():
    found = []
    for dtype in (torch.float32, torch.float64):
        model, _, _, seeds = drawn("silu", True, dtype)
        found.append(model.tangent().values(model.tangent().get(), seeds.states))
    assert found[0].dtype == torch.float32
    assert ((found[0] - found[1]).norm(dim=0) < 1e-5 * found[1].norm(dim=0)).all()
