"""The sparse solvers give what dense ones give, on grids large enough to be dissected."""

import pytest
import torch

import fktorch as fk
from fktorch.estimators.block_matrix import BlockMatrix
from fktorch.estimators.multifrontal import LU, Cholesky
from fktorch.estimators.sparse_least_squares import SparseRows, solve_sparse


def normal(generator, *shape):
    return torch.randn(shape, generator=generator, dtype=torch.float64)


def grid(shape, generator):
    """The places [C, d] of cells that are numbered at random, and the pairs [S, 2] that meet."""
    places = torch.cartesian_prod(*map(torch.arange, shape)).double()
    places = places[torch.randperm(len(places), generator=generator)]
    return places, (torch.cdist(places, places, p=1) == 1).triu().nonzero()


def random_matrix(pairs, size, symmetric, generator):
    """Its diagonal is just large enough that a symmetric one is positive definite."""
    own = normal(generator, int(pairs.max()) + 1, size, size)
    shared = normal(generator, len(pairs), 2, size, size)
    if symmetric:
        own, shared[:, 1] = (own + own.mT) / 2, shared[:, 0].mT
    own += 3 * (size * (1 + 2 * len(pairs) / len(own))) ** 0.5 * torch.eye(size)
    return BlockMatrix(pairs, own, shared)


def dense(matrix):
    cells, size, _ = matrix.own.shape
    whole = matrix.own.new_zeros(cells, size, cells, size)
    whole[range(cells), :, range(cells)] = matrix.own
    for (one, other), (ahead, back) in zip(matrix.pairs.tolist(), matrix.shared, strict=True):
        whole[one, :, other] += ahead
        whole[other, :, one] += back
    return whole.view(cells * size, -1)


def is_dissected(factors, places, size):
    """Without dissection, the factors would fill the whole square."""
    return factors.size < (len(places) * size) ** 2 / (3 if type(factors) is Cholesky else 2)


def assert_solves(factors, matrix, generator):
    right = normal(generator, *matrix.own.shape[:2], 3)
    expected = torch.linalg.solve(dense(matrix), right.flatten(0, 1)).view_as(right)
    for found, wanted in [
        (factors.solve(right), expected),
        (factors.solve(right[..., 0]), expected[..., 0]),
        (matrix.times(expected[..., 0]), right[..., 0]),
    ]:
        torch.testing.assert_close(found, wanted, rtol=0, atol=1e-11)


@pytest.mark.parametrize("symmetric", [True, False])
@pytest.mark.parametrize(("shape", "size"), [((17, 14), 6), ((6, 6, 5), 8)])
def test_the_factors_solve_as_a_dense_matrix_does(shape, size, symmetric):
    generator = torch.Generator().manual_seed(0)
    places, pairs = grid(shape, generator)
    matrix = random_matrix(pairs, size, symmetric, generator)
    factors = matrix.factors(places, symmetric)
    assert type(factors) is (Cholesky if symmetric else LU)
    assert is_dissected(factors, places, size)
    assert_solves(factors, matrix, generator)


@pytest.mark.parametrize("symmetric", [True, False])
@pytest.mark.parametrize("threads", [1, 3])
def test_wide_borders_on_any_number_of_threads(symmetric, threads):
    generator, usual = torch.Generator().manual_seed(1), torch.get_num_threads()
    places, pairs = grid((4, 4, 3), generator)
    matrix = random_matrix(pairs, 45, symmetric, generator)
    torch.set_num_threads(threads)
    try:
        factors = matrix.factors(places, symmetric)
        assert torch.get_num_threads() == threads
    finally:
        torch.set_num_threads(usual)
    assert type(factors) is (Cholesky if symmetric else LU)
    assert_solves(factors, matrix, generator)


@pytest.mark.parametrize("symmetric", [True, False])
def test_separate_rooms_and_cells_that_meet_themselves(symmetric):
    generator = torch.Generator().manual_seed(2)
    places, pairs = grid((14, 10), generator)
    room = places[:, 0] < 7
    pairs = pairs[room[pairs[:, 0]] == room[pairs[:, 1]]]
    pairs = torch.cat([pairs, torch.arange(10)[:, None].repeat(1, 2)])
    matrix = random_matrix(pairs, 6, symmetric, generator)
    factors = matrix.factors(places, symmetric)
    assert is_dissected(factors, places, 6)
    assert_solves(factors, matrix, generator)


def test_an_indefinite_matrix_is_solved_and_a_singular_one_refused():
    generator = torch.Generator().manual_seed(3)
    places, pairs = grid((12, 10), generator)
    matrix = random_matrix(pairs, 6, True, generator)
    matrix.own[::2] *= -1
    factors = matrix.factors(places, True)
    assert type(factors) is LU and is_dissected(factors, places, 6)
    assert_solves(factors, matrix, generator)
    with pytest.raises(fk.TrainingError, match="singular"):
        BlockMatrix(pairs, 0 * matrix.own + 1, 0 * matrix.shared).factors(places, False)


def test_least_squares_on_a_grid_matches_the_dense_one():
    generator, size = torch.Generator().manual_seed(4), 5
    places, pairs = grid((13, 11), generator)
    # Too few rows lie within each cell to settle it without its neighbours.
    pairs = torch.cat([pairs, pairs, pairs.flip(1)])
    first = torch.cat([pairs[:, 0], torch.arange(len(places)).repeat(size - 1)])
    row = torch.cat([torch.arange(len(first)), torch.arange(len(pairs))])
    cell = torch.cat([first, pairs[:, 1]])
    values, right = normal(generator, len(row), size), normal(generator, len(first))
    whole = values.new_zeros(len(first), len(places), size).index_put((row, cell), values)
    rows = SparseRows(row, cell, values, (len(first), len(places)))
    found = solve_sparse(rows, right, places)
    assert is_dissected(Cholesky(rows.gram, places), places, size)
    expected = torch.linalg.lstsq(whole.flatten(1), right, driver="gels").solution
    torch.testing.assert_close(found.flatten(), expected, rtol=0, atol=1e-9)
