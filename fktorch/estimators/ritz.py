"""Further modes as the principal one times a sum of features, by Ritz's method."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from fktorch.estimators.local_energy import Eigenvalue, mode_jet, product
from fktorch.models.mode import Mode
from fktorch.models.value import Value
from fktorch.problems.scaled import ScaledProblem
from fktorch.samplers.gibbs import Energy
from fktorch.samplers.points import interior_points


class WallTable(NamedTuple):
    """M states on the flux walls, with û times each of F features there, as shares of û."""

    weight: Tensor  # [M] the area, times ρû² and the diffusion across it
    features: Tensor  # [M, F]
    misfits: Tensor  # [M, F] of the wall's condition

    def shifts(self, factors: Tensor) -> tuple[Tensor, Tensor]:
        """[K] what the misfit of each mode [F, K] adds to its eigenvalue, and the doubt in that."""
        misfits = self.misfits @ factors
        terms = self.weight[:, None] * (self.features @ factors) * misfits
        doubts = 0.5 * terms.sum(0).abs() + 6 * terms.norm(dim=0) + self.weight @ misfits.square()
        return terms.sum(0), doubts


class Table(NamedTuple):
    """N states from ρû², with what the operator makes of û times each of F features."""

    state: Tensor
    weight: Tensor  # [N] of sum 1
    features: Tensor  # [N, F]
    images: Tensor  # [N, F], as shares of û, per unit of clock
    energy: Tensor  # [F, F] of the features' own gradients
    walls: WallTable


def wall_table(
    scaled: ScaledProblem, model: Mode, x: Tensor, weight: Tensor, energy: Energy
) -> WallTable:
    """Those of the states `x` that lie in a layer along the flux walls stand for these."""
    if not scaled.walls.reflects:
        return WallTable(weight[:0], *[model.features(x[:1])[:0]] * 2)
    wall, normal = scaled.domain.project(x)
    wall = scaled.frame.wrapped(wall)
    held, _, robin = scaled.walls.condition(wall)
    depth = (-scaled.domain.distance(x)).masked_fill(held, torch.inf)
    layer = float(depth.kthvalue(max(1, min(len(x) // 4, int((~held).sum())))).values)
    x, weight, wall, normal, robin = (
        v[(depth <= layer) & ~held] for v in (x, weight, wall, normal, robin)
    )
    weight = weight / layer * (energy(x) - energy(wall)).exp()
    principal, slope = Value(model).with_slope(wall)
    steepness = ((slope * normal).sum(1) / principal + robin).nan_to_num(0, 0, 0)
    inner, own, outer = (model.features(wall + n * 1e-5 * normal) for n in (-1, 0, 1))
    misfits = (outer - inner) / 2e-5 + steepness[:, None] * own
    return WallTable(weight * scaled.volatility(wall).along(normal) / 2, own, misfits)


def tabulate(
    scaled: ScaledProblem, model: Mode, state: Tensor, weight: Tensor, walls: WallTable
) -> Table:
    """From the jets of the mode and of its features at each state."""
    features, images, energy, dim = [], [], state.new_zeros(()), scaled.dim
    equation, size = Eigenvalue(scaled, model), max(8, 1024 // dim)
    for part, share in zip(state.split(size), weight.split(size), strict=True):
        points = interior_points(scaled, part)
        stencil, principal = mode_jet(equation, model, points)
        values = model.features(stencil.states.flatten(0, 1))
        own = stencil.jet(values.unflatten(0, (len(part), -1)))
        features.append(own.value)
        images.append(equation.energies(points, product(principal, own)))
        root = (share[:, None] / equation.capacity(points) / 2).sqrt()
        slopes = (own.first[:, :dim] * root[..., None]).flatten(0, 1).float()
        energy = energy + (slopes.T @ slopes).double()
    return Table(state, weight, torch.cat(features), torch.cat(images), energy, walls)


def ritz(table: Table, count: int) -> tuple[Tensor, Tensor]:
    """The factors [F, K] of at least `count` modes, and roughly how far they and the next one
    lie above the first [K + 1].

    Gradients give each mode roughly, with the noise of the states. Its residual has no such noise
    (Assaraf and Caffarel, 1999), so least squares on that then finds it closely.
    """
    root, means = table.weight.sqrt()[:, None], table.weight @ table.features
    features, images = root * table.features, root * table.images
    centred = features - root * means
    sizes = centred.norm(dim=0).clamp_min(1e-6)
    squares, ways = torch.linalg.eigh(centred.T @ centred / sizes / sizes[:, None])
    # Combinations that are orthonormal, and orthogonal to the first feature, which is 1.
    ways = ways[:, squares > 1e-12] * squares[squares > 1e-12].rsqrt() / sizes[:, None]
    ways[0] -= means @ ways
    plain = ways[:, -int((squares > 1e-5).sum()) :]
    rises, mixing = torch.linalg.eigh(plain.T @ table.energy @ plain)
    one = torch.zeros_like(ways[:, :1])
    one[0] = 1
    if count == 1:
        return one, pad(rises[:1], (1, 0))
    # A set of nearly equal eigenvalues is taken whole.
    ends = (rises[1:] > 1.1 * rises[:-1]).nonzero()[:, 0] + 1
    ends = ends[(ends >= count - 1) & (ends < count + 60)]
    taken = min(int(ends[0]) if len(ends) else count + 8, len(rises) // 2)
    own = plain @ mixing[:, :taken]
    others = torch.linalg.qr((features @ ways).T @ (features @ own), mode="complete").Q[:, taken:]
    own, others = torch.cat([one, own], 1), ways @ others
    misfits = (4 * rises[0] * table.walls.weight).sqrt()[:, None] * table.walls.misfits
    features, images = torch.cat([features, 0 * misfits]), torch.cat([images, misfits])
    values, changed = features @ others, images @ others
    grams = changed.T @ changed, changed.T @ values, values.T @ values
    for _ in range(3):
        rates, own = _diagonalised(table, own)
        residuals = images @ own - rates * (features @ own)
        pulls = changed.T @ residuals - rates * (values.T @ residuals)
        for number, rate in list(enumerate(rates.tolist()))[1:]:
            gram = grams[0] - rate * (grams[1] + grams[1].T) + rate**2 * grams[2]
            own[:, number] -= others @ torch.linalg.solve(gram, pulls[:, number])
    return torch.cat([one, _diagonalised(table, own)[1][:, 1:]], 1), pad(rises[: taken + 1], (1, 0))


def _diagonalised(table: Table, factors: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvalues [K] and the modes [F, K] within the span of these `factors`.

    On a sample, modes are not quite orthogonal, so the operator is not quite symmetric. Its other
    part is taken in by perturbation, between the modes whose eigenvalues can be told apart.
    """
    root, walls = table.weight.sqrt()[:, None], table.walls
    values, images = root * (table.features @ factors), root * (table.images @ factors)
    unit = torch.linalg.cholesky(values.T @ values).inverse().T
    at_walls = (walls.features @ factors).T @ (walls.weight[:, None] * (walls.misfits @ factors))
    operator = unit.T @ (values.T @ images + at_walls) @ unit
    noise = (images @ unit - values @ unit @ operator).norm(dim=0).median() / 10
    mixing = torch.linalg.eigh(operator + operator.T)[1]
    for _ in range(3):
        turned = torch.linalg.solve(mixing, operator @ mixing)
        rates = turned.diagonal()
        apart = rates - rates[:, None]
        coupling = turned - rates.diag()
        mixing = mixing + mixing @ (coupling * apart / (apart**2 + 4 * coupling**2 + noise**2))
    return rates, factors @ unit @ (mixing / mixing.norm(dim=0))
