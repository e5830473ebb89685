"""The Datasets that stream a walker pool's transitions or a stage's rows, and their DataModules."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import torch
from lightning import LightningDataModule
from torch.utils.data import DataLoader, IterableDataset, TensorDataset, get_worker_info

from fktorch.errors import InputError, check_count
from fktorch.problems.problem import Problem, check_is_problem
from fktorch.processes import parallel
from fktorch.samplers.uniform import Sampler
from fktorch.training.ladder import Ladder
from fktorch.training.rows import Batch, Collocation, Rows, Steps
from fktorch.walks.defaults import COARSER, for_training, with_successors
from fktorch.walks.pool import WalkerPool
from fktorch.walks.stepper import Stepper, as_stepper

#: A pool with fewer coordinates stays on the CPU. Its step is many small operations, of which some
#: would wait for a GPU, and it runs while the GPU trains on the batch before.
_LARGE = 2**17


class Stream(IterableDataset[Batch]):
    """Whole batches; load it with `DataLoader(dataset, batch_size=None)`.

    A pass has `epoch` of them, and the next pass goes on from there.
    """

    epoch = 1000

    def __len__(self) -> int:
        # Without a length Lightning fetches ahead, and a resumed run would skip a batch.
        return self.epoch

    def __iter__(self) -> Iterator[Batch]:
        if get_worker_info() is not None:
            raise InputError(
                "use num_workers=0: each worker would copy the pool and serve the same batches, "
                "and checkpoints would save a pool that never moved"
            )
        return itertools.islice(iter(self._next, None), self.epoch)

    def _next(self) -> Batch | None:
        """None once there are no more."""
        raise NotImplementedError


class TransitionDataset(Stream):
    """The steps of a pool's walkers or, with `Cubature`, the points from which they would start.

    Args:
        pool: Where the transitions come from.
        batch: Walkers in a batch; by default all. One step of a larger pool serves several
            batches, which is cheaper and leaves them less alike.
        boundary: Boundary transitions added to each batch. Sphere steps need them, and by default
            get half as many as `batch`.
        epoch: Batches in one pass.
    """

    def __init__(
        self,
        pool: WalkerPool,
        batch: int | None = None,
        boundary: int | None = None,
        epoch: int = 1000,
    ) -> None:
        self.pool, self.epoch = pool, check_count("epoch", epoch)
        self.batch = pool.walkers if batch is None else check_count("batch", batch)
        if pool.walkers % self.batch:
            raise InputError(f"walkers ({pool.walkers}) must be a multiple of batch ({self.batch})")
        needed = int(pool.scaled.support.has_conditions and not pool.stepper.exits)
        usual = (self.batch + 1) // 2 * needed
        self.boundary = usual if boundary is None else check_count("boundary", boundary, needed)
        self.rows: Rows = Steps(pool, self.batch, self.boundary)
        if pool.stepper.infinitesimal:
            seed, batches = pool.generator.initial_seed(), pool.walkers // self.batch
            self.rows = Collocation(pool.sampler, self.batch, self.boundary, seed, batches)

    def __repr__(self) -> str:
        return f"TransitionDataset({self.pool!r}, batch={self.batch}, boundary={self.boundary})"

    def _next(self) -> Batch:
        return self.rows.next()


class StageDataset(Stream):
    """The rows of a ladder's present stage.

    Attributes:
        source: Gives the next batch. A module that trains on it puts its own here. Until then,
            batches are those of the first stage.
    """

    def __init__(self, ladder: Callable[[], Ladder]) -> None:
        self._make = ladder
        self._ladder: Ladder | None = None
        self.source: Callable[[], Batch | None] = self._of_first_stage

    def __repr__(self) -> str:
        return "StageDataset(the rows of a plan's stages)"

    def _next(self) -> Batch | None:
        return self.source()

    def _of_first_stage(self) -> Batch | None:
        self._ladder = self._ladder or self._make()
        return self._ladder.batch()


class WalkerData(LightningDataModule):
    """Gives each rank a pool of its own, and keeps the pools in checkpoints.

    The arguments are those of `WalkerPool` and `TransitionDataset`. The stepper is by default
    spheres where the equation allows and Euler steps elsewhere, with antithetic successors.

    Attributes:
        dataset: This rank's `TransitionDataset`.
    """

    def __init__(
        self,
        problem: Problem,
        stepper: Stepper | None = None,
        walkers: int = 512,
        *,
        batch: int | None = None,
        boundary: int | None = None,
        lifetime: int | None = None,
        epoch: int = 1000,
        seed: int = 0,
        sampler: Sampler | None = None,
    ) -> None:
        super().__init__()
        scaled = check_is_problem(problem).scaled
        if stepper is None:
            stepper = with_successors(for_training(scaled), "antithetic").resolved(scaled, COARSER)
        if not as_stepper(stepper).exits:
            stepper = with_successors(stepper, "antithetic")
        self.problem, self.stepper = problem, stepper.resolved(scaled)
        self._pool: Any = {
            "walkers": walkers,
            "lifetime": lifetime,
            "seed": seed,
            "sampler": sampler,
        }
        self._batches = (batch, boundary, epoch)
        self._dataset: TransitionDataset | None = None
        self._place: dict[str, Any] = {}

    @property
    def dataset(self) -> TransitionDataset:
        """This rank's. One that a script looked at before the ranks had met is rank 0's on all."""
        large = self._pool["walkers"] * self.problem.dim >= _LARGE and not self._pool["sampler"]
        device = (
            self.trainer.strategy.root_device if self.trainer and large else torch.device("cpu")
        )
        place: dict[str, Any] = {"rank": parallel.rank(), "device": device}
        if self._dataset is None or place != self._place:
            pool = WalkerPool(self.problem, self.stepper, **place | self._pool)
            self._dataset, self._place = TransitionDataset(pool, *self._batches), place
        return self._dataset

    def train_dataloader(self) -> DataLoader[Batch]:
        # Without a generator of its own the loader would draw a seed from torch's global one.
        return DataLoader(
            self.dataset, batch_size=None, collate_fn=_unchanged, generator=torch.Generator("cpu")
        )

    def val_dataloader(self) -> Any:
        return no_data(self.trainer and self.trainer.lightning_module)

    def __repr__(self) -> str:
        return f"WalkerData({self.stepper!r}, walkers={self._pool['walkers']})"

    __str__ = __repr__

    def state_dict(self) -> dict[str, Any]:
        return {"ranks": parallel.gather(self.dataset.rows.state_dict())}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.dataset.rows.load_state_dict(parallel.own_share(state_dict["ranks"]))


class StageData(WalkerData):
    """That of a plan. Its module keeps the state of the rows, with the rest of each stage."""

    def __init__(self, problem: Problem, ladder: Callable[[], Ladder]) -> None:
        LightningDataModule.__init__(self)
        self.problem, self._stages = problem, StageDataset(ladder)

    @property
    def dataset(self) -> Any:
        return self._stages

    def __repr__(self) -> str:
        return "WalkerData(the rows of a plan's stages)"

    __str__ = __repr__

    def state_dict(self) -> dict[str, Any]:
        return {}


def no_data(module: Any) -> Any:
    """One empty batch for Lightning's validation, as a `TDModule`'s takes walks of its own.

    A subclass with another `validation_step` would want real ones, and gets none.
    """
    if module is not None and module.validation_step.__qualname__ != "TDModule.validation_step":
        return []
    return DataLoader(TensorDataset(torch.zeros(1, device="cpu")), generator=torch.Generator("cpu"))


def _unchanged(batch: Any) -> Any:
    return batch
