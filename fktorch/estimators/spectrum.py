"""The lowest eigenvalues of a `WeakForm`, by block Arnoldi on its shifted inverse.

That inverse is the mean of a mode along a walk which a constant absorption ends, so its powers
leave only what decays slowest. A block finds repeated eigenvalues too. SciPy's ARPACK starts from
one vector, and at tolerances of 1e-4 and 1e-8 it misses copies of them, even for the Laplacian on a
square or a cube.
"""

from typing import NamedTuple

import torch
from torch import Generator, Tensor

from fktorch.errors import TrainingError
from fktorch.estimators.multifrontal import LU, Cholesky
from fktorch.estimators.steady_states import is_positive
from fktorch.estimators.weak_form import WeakForm
from fktorch.randomness import normal

#: The blocks between two restarts, and the most restarts.
_BLOCKS, _RESTARTS = 8, 8
#: A drift can make eigenvalues this many times more sensitive than their residuals say.
_NON_NORMAL = 1e4


class Pairs(NamedTuple):
    """K of them, by their real parts. A complex pair has its mode's real and imaginary part."""

    values: Tensor  # [K] complex
    vectors: Tensor  # [P, n, K], each with ∫ capacity·u² = 1
    #: [K] how far the iteration may have left each value off.
    unsettled: Tensor


@torch.no_grad()
def lowest_pairs(
    form: WeakForm,
    count: int,
    near: Tensor | None,
    start: Tensor | None,
    tolerance: float,
    generator: Generator,
) -> Pairs:
    """Some more than `count`, of which that many have converged to this relative `tolerance`.

    `near` [K] are an earlier fit's eigenvalues, and `start` [P, n, K] its vectors.
    """
    mass, blank = form.mass(), form.blank()
    size = min(count + form.model.frame.dim + 1 + count // 4, mass[..., 0].numel() // 2)
    block = normal(generator, *mass.shape[:2], size).to(mass)
    block /= mass.diagonal(dim1=1, dim2=2).abs().sqrt()[..., None].clamp_min(1e-300)
    if start is not None:
        block[..., : start.shape[2]] = start[..., :size]
    rate, sensitivity = form.slowest_rate(), 1.0 if form.symmetric else _NON_NORMAL
    tolerance = max(tolerance / sensitivity, 1e-12)
    if near is None:
        least = form.volume.value("absorption", blank) / form.volume.value("capacity", blank)
        shift, factors = _below(form, mass, float(least.min()), rate)
    else:
        shift, factors = _below(form, mass, float(near[0].real), _room(near, rate))
    for _ in range(_RESTARTS):
        pairs, settled = _arnoldi(factors, mass, block, shift, count, tolerance)
        if settled:
            break
        block, lowest, room = pairs.vectors, float(pairs.values[0].real), _room(pairs.values, rate)
        if not 0 < lowest - shift < 4 * room:
            del factors
            shift, factors = _below(form, mass, lowest, room)
    return pairs._replace(unsettled=pairs.unsettled * sensitivity**0.5)


def _room(values: Tensor, rate: float) -> float:
    """How far below the lowest of these a shift does best."""
    return max(0.2 * float((values[-1] - values[0]).abs()), 1e-3 * rate)


def _below(form: WeakForm, mass: Tensor, lowest: float, room: float) -> tuple[float, Cholesky]:
    """A shift below all the eigenvalues, and its factors. From among them, some would be missed."""
    for turn in range(16):
        factors = form.factors(form.blank(), -(shift := lowest - room * 4**turn) * mass)
        if is_positive(form, factors):
            return shift, factors
    raise TrainingError("the eigenvalues have no lower bound that the polytopes can find")


def _arnoldi(
    factors: Cholesky, mass: Tensor, block: Tensor, shift: float, count: int, tolerance: float
) -> tuple[Pairs, bool]:
    shape, size, symmetric = block.shape[:2], block.shape[2], not isinstance(factors, LU)

    def weighed(vectors: Tensor) -> Tensor:
        return (mass @ vectors.view(*shape, -1)).flatten(0, 1)

    block = block.flatten(0, 1)
    basis = images = block[:, :0]
    projected = block.new_zeros(0, 0)
    for _ in range(_BLOCKS):
        for _ in range(2):
            block = block / (block * weighed(block)).sum(0).abs().sqrt().clamp_min(1e-300)
            block = block - basis @ (basis.T @ weighed(block))
            squares, ways = torch.linalg.eigh(block.T @ weighed(block))
            kept = squares > max(1e-14 * float(squares[-1]), 1e-26)
            block = block @ (ways[:, kept] * squares[kept].rsqrt())
            if not block.shape[1]:
                break
        if not block.shape[1]:
            break
        image = factors.solve(weighed(block).view(*shape, -1)).flatten(0, 1)
        basis, images = torch.cat([basis, block], 1), torch.cat([images, image], 1)
        below = weighed(block).T @ images[:, : len(projected)]
        projected = torch.cat([torch.cat([projected, below]), basis.T @ weighed(image)], 1)
        inverses, mixing = _ritz(projected, size, symmetric)
        vectors = torch.complex(basis @ mixing.real, basis @ mixing.imag)
        # One more step smooths away what is left of the random start.
        stepped = torch.complex(images @ mixing.real, images @ mixing.imag) / inverses
        misses, vectors = stepped - vectors, stepped
        norms = sum(
            (part * weighed(part.contiguous())).sum(0) for part in (misses.real, misses.imag)
        )
        block, norms = image, torch.as_tensor(norms).abs().sqrt()
        settled = bool(norms[:count].max() < tolerance)
        if settled:
            break
    real = vectors.real.where(inverses.imag >= 0, vectors.imag).contiguous()
    real /= (real * weighed(real)).sum(0).abs().sqrt()
    values = shift + 1 / inverses
    values = torch.complex(values.real, values.imag.abs())
    return Pairs(values, real.view(*shape, -1), norms / inverses.abs()), settled


def _ritz(projected: Tensor, size: int, symmetric: bool) -> tuple[Tensor, Tensor]:
    """Its `size` largest eigenvalues and their vectors, complex and in the order of `Pairs`."""
    if symmetric:
        values, vectors = (v + 0j for v in torch.linalg.eigh((projected + projected.T) / 2))
    else:
        values, vectors = torch.linalg.eig(projected)
    rows = values.abs().argsort(descending=True, stable=True)[:size]
    rows = rows[(1 / values[rows]).real.argsort(stable=True)]
    return values[rows], vectors[:, rows]
