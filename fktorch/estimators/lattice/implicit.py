"""One implicit step of a lattice's walkers, by Howard's policy iteration (1960)."""

from collections.abc import Callable

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, gmres, splu
from torch import Tensor

from fktorch.errors import TrainingError
from fktorch.estimators.lattice.chain import Chain, Generator
from fktorch.estimators.lattice.ghosts import Ghosts
from fktorch.estimators.lattice.grid import Grid

#: Factors are made anew once they leave a solve more iterations than this.
_STALE = 6
_RESTART, _MOST_RESTARTS = 40, 10
#: Values below this share of those in the region count as that much.
_SMALL = 0.1
#: While u changes by more than this share, what is taken from the iterate before is renewed.
_MOVING = 0.02


class Implicit:
    """It solves rate·u − ∂u/∂t = `given` at the inner nodes, for the best controls.

    Args:
        tolerance: The change, as a share of u, at which iterations end.
        finite: Whether the optimum is already known to be finite.

    Attributes:
        chosen: [N, m] the last controls.
        follows: Whether open ends still adapt to u.
        settled: Whether the last iteration met the tolerance.
    """

    def __init__(
        self, grid: Grid, draws: int, tolerance: float, wanted: Tensor, finite: bool
    ) -> None:
        self.grid, self.ghosts, self._tolerance = grid, Ghosts(grid), tolerance
        self.chain, self._wanted = Chain(grid, self.ghosts, draws), wanted
        self.chosen = self.chain.controls.rest.repeat(len(grid.inner), 1)
        self.settled, self._obstacle = True, grid.scaled.statement.obstacle
        self._order = torch.cat([grid.inner, self.ghosts.nodes]).argsort().numpy()
        self._inner, self._stopped = grid.inner.numpy(), np.zeros(len(grid.inner), bool)
        self._factors: Callable[[np.ndarray], np.ndarray] | None = None
        self._key: tuple | None = None
        self._walls: tuple[float | None, sparse.csr_array, np.ndarray] | None = None
        self._floor: np.ndarray | None = None
        self._iterations, self._solve_work, self._begun = 0, 0.0, False
        self._checked, self.follows = finite, True

    def __call__(
        self, u: Tensor, given: Tensor, rate: float, time: float | None, most: int, scan: bool
    ) -> Tensor:
        """[T] from the guess `u` [T], in at `most` so many iterations."""
        chain = self.chain
        iterates, change = bool(chain.controls or chain.nonlinear or self._obstacle), 1.0
        if self._obstacle is not None and (self._floor is None or "t" in self._obstacle.reads):
            t = None if time is None else torch.full_like(chain.x[:, 0], time)
            self._floor = self._obstacle(chain.x, t=t).numpy()
        for turn in range(most if iterates else 1):
            if (chain.controls or time is None) and (turn < 2 or change > _MOVING):
                if self.follows:
                    self.ghosts.follow(u)
                self._walls = None
                chain.lag(u)
            # The first values may be flat, or rough, and so say nothing of the controls yet.
            trying, self._begun = chain.controls and self._begun, True
            if trying and not self._checked:
                chain.check(u, time, self.chosen, self._wanted, flat=False)
                self._checked = True
            if trying:
                self.chosen = chain.improved(u, time, self.chosen, scan and turn < 2)
            generator, before = chain.generator(u, time, self.chosen), self._stopped
            right = given.numpy() + generator.source
            if not trying and (chain.controls or time is None) and not u.any():
                self.ghosts.follow(u.index_put((self.grid.inner,), torch.from_numpy(right / rate)))
            if self._floor is not None:
                own = u.numpy()[self._inner]
                lack = self._product(generator, rate, u.numpy()) - right
                self._stopped = (own - self._floor) * (rate + self._leaving(generator)) < lack
                if (
                    turn
                    and not (chain.controls or chain.nonlinear)
                    and (before == self._stopped).all()
                ):
                    self.settled = True
                    return u
            last, u = u, torch.from_numpy(self._solved(generator, rate, time, right, u))
            changes = (u - last).abs() / self.sizes(u)
            change = float(changes[self._wanted].max())
            if not change < np.inf:
                raise TrainingError("the lattice's values are not finite; check the terms far away")
            if trying and changes.max() > 0.5 and self._outgrows(last.abs() + u.abs()):
                # Such a policy's value is infinite, and comes out with the wrong sign.
                rest = chain.controls.rest
                self.chosen = chain.controls.allowed(rest + (self.chosen - rest) / 4)
                u, self._begun = last, False
                continue
            self.settled = not iterates or (
                change < self._tolerance and bool(trying or not chain.controls)
            )
            if self.settled:
                break
        return u

    def saved(self) -> dict[str, Tensor]:
        stopped = torch.from_numpy(self._stopped)
        return {"chosen": self.chosen, "rule": self.ghosts.rule, "stopped": stopped}

    def restore(self, saved: dict[str, Tensor]) -> None:
        """It also drops the factors, so that a resumed run goes on as an unbroken one does."""
        self.chosen, self.ghosts.rule = saved["chosen"], saved["rule"]
        self._stopped, self._key, self._walls = saved["stopped"].numpy(), None, None
        self._begun = self._checked = True

    def sizes(self, u: Tensor) -> Tensor:
        """[T] by which changes are measured, since u may grow by many orders over a window."""
        return u.abs() + _SMALL * u[self._wanted].abs().mean() + 1e-300

    def walls(self, time: float | None) -> tuple[sparse.csr_array, np.ndarray]:
        if self._walls is None or (self.ghosts.changes and self._walls[0] != time):
            matrix, data = self.ghosts.rows(time)
            self._walls = time, matrix, data.numpy()
            self.chain.work += 5e-4 + 2e-7 * len(data)
        return self._walls[1:]

    def _outgrows(self, sizes: Tensor) -> bool:
        """Whether the last policy lets values of these sizes [T] outgrow its step."""
        assert self._factors is not None
        answer = self._factors((sizes * self.grid.inside).numpy())
        return bool((answer[self._inner] < 0).mean() > 0.02)

    def _leaving(self, generator: Generator) -> np.ndarray:
        """[N] about the rate at which a walker leaves its node."""
        factors = generator.factors[1 : 1 + 4 * self.grid.dim : 4]
        return (2 * factors / self.grid.gaps.prod(0).numpy().T).sum(0) + np.abs(
            generator.factors[0]
        )

    def _product(self, generator: Generator, rate: float, u: np.ndarray) -> np.ndarray:
        differences = (self.grid.differences @ u).reshape(generator.factors.shape)
        found = rate * differences[0] - np.einsum("kn,kn->n", generator.factors, differences)
        for rates, matrix in generator.jumps:
            found -= rates * (matrix @ u)
        self.chain.work += 3e-5 + 1.5e-9 * (
            self.grid.differences.nnz + sum(m.nnz for _, m in generator.jumps)
        )
        return found

    def _solved(
        self,
        generator: Generator,
        rate: float,
        time: float | None,
        right: np.ndarray,
        guess: Tensor,
    ) -> np.ndarray:
        (walls, data), stopped, direct = self.walls(time), self._stopped, self.grid.dim < 3
        right = right if self._floor is None else np.where(stopped, self._floor, right)
        right = np.concatenate([right, data])[self._order]
        key = rate, generator.factors, walls, stopped
        fresh = self._key is not None and _same(self._key, key)
        # On a line new factors cost less than iterations do, and a contact changes whole rows.
        renew = self._key is None or self.grid.dim != 2 or self._iterations > _STALE
        renew = renew or not (0.5 < rate / self._key[0] < 2) or (stopped != self._key[3]).any()  # type: ignore[index]
        if not fresh and renew:
            self._factorise(generator, rate, walls)
            self._key, fresh = key, True
        assert self._factors is not None
        factors, u, sizes = self._factors, guess.numpy(), self.sizes(guess).numpy()
        self.chain.work += self._solve_work
        if fresh and direct and not generator.jumps:
            self._iterations = 0
            return factors(right)

        def product(values: np.ndarray) -> np.ndarray:
            own = self._product(generator, rate, values)
            own = np.where(stopped, values[self._inner], own)
            return np.concatenate([own, walls @ values])[self._order]

        def scaled(change: np.ndarray) -> np.ndarray:
            self._iterations += 1
            self.chain.work += self._solve_work + 1e-4
            return factors(product(change * sizes)) / sizes

        first = factors(right - product(u))
        sizes, self._iterations = (
            np.maximum(sizes, self.sizes(torch.from_numpy(u + first)).numpy()),
            0,
        )
        options = {"restart": _RESTART, "maxiter": _MOST_RESTARTS, "rtol": 1e-9}
        aim = self._tolerance * len(u) ** 0.5 / (30 if direct else 300)
        operator = LinearOperator((len(u), len(u)), scaled, dtype=float)
        return u + sizes * gmres(operator, first / sizes, atol=aim, **options)[0]

    def _factorise(self, generator: Generator, rate: float, walls: sparse.csr_array) -> None:
        """Of all but the jumps' landings. In 3-D, where that fills in, only of the diagonal."""
        factors = -generator.factors
        factors[0] += rate
        factors[:, self._stopped] = 0
        factors[0, self._stopped] = 1
        count, size = factors.shape
        columns = np.arange(count * size).reshape(count, size).T.ravel()
        mixing = sparse.csr_array((factors.T.ravel(), columns, np.arange(size + 1) * count))
        matrix = sparse.vstack([mixing @ self.grid.differences, walls], "csr")[self._order]
        diagonal = matrix.diagonal()
        if self.grid.dim > 2:
            self._factors, self._solve_work = lambda right: right / diagonal, 2e-8 * size
            self.chain.work += 1e-3 + 3e-8 * matrix.nnz
            return
        # Rows of one size need no pivoting, which would spoil the ordering.
        matrix.data /= np.repeat(diagonal, np.diff(matrix.indptr))
        try:
            found = splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.01, options={"SymmetricMode": True})
        except RuntimeError:
            raise TrainingError(
                "the lattice's equations are singular, so nothing fixes u"
            ) from None
        self._factors = lambda right: found.solve(right / diagonal)
        self._solve_work = 3e-5 + 2e-9 * found.nnz
        self.chain.work += 7e-4 + 5e-7 * size + 5e-8 * found.nnz


def _same(one: tuple, other: tuple) -> bool:
    """Whether two keys of factors agree."""
    rate, factors, walls, stopped = one
    alike = abs(rate - other[0]) <= 1e-12 * rate and np.array_equal(stopped, other[3])
    alike = alike and (factors is other[1] or np.array_equal(factors, other[1]))
    return alike and (walls is other[2] or np.array_equal(walls.data, other[2].data))
