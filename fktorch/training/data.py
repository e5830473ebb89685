"""The Dataset that streams transitions from a walker pool, and its DataModule."""

from collections.abc import Iterator
from typing import Any

import torch
from lightning import LightningDataModule
from torch.utils.data import DataLoader, IterableDataset, TensorDataset, get_worker_info

from fktorch.errors import InputError, check_count
from fktorch.problems.problem import Problem, check_is_problem
from fktorch.processes import parallel
from fktorch.samplers.uniform import Sampler
from fktorch.walks.defaults import COARSER, for_training, with_successors
from fktorch.walks.pool import WalkerPool
from fktorch.walks.stepper import Stepper, as_stepper
from fktorch.walks.transition import Transition, interleave

#: A pool with fewer coordinates stays on the CPU. Its step is many small operations, of which some
#: would wait for a GPU, and it runs while the GPU trains on the batch before.
_LARGE = 2**17


class TransitionDataset(IterableDataset[Transition]):
    """An endless stream of whole batches; load it with `DataLoader(dataset, batch_size=None)`.

    Args:
        pool: Where the transitions come from.
        batch: Walkers in a batch; by default all. One step of a larger pool serves several
            batches, which is cheaper and leaves them less alike.
        boundary: Boundary transitions added to each batch. Sphere steps need them, and by default
            get half as many as `batch`.
        epoch: Batches in one pass. The next pass goes on from there.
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
        self._batches = pool.walkers // self.batch
        self._block: Transition | None = None
        #: The batch that was served last.
        self.last: Transition | None = None
        self._before, self._served = pool.state_dict(), 0

    def __repr__(self) -> str:
        return f"TransitionDataset({self.pool!r}, batch={self.batch}, boundary={self.boundary})"

    def __len__(self) -> int:
        # Without a length Lightning fetches ahead, and a resumed run would skip a batch.
        return self.epoch

    def __iter__(self) -> Iterator[Transition]:
        if get_worker_info() is not None:
            raise InputError(
                "use num_workers=0: each worker would copy the pool and serve the same batches, "
                "and checkpoints would save a pool that never moved"
            )
        return (self._next() for _ in range(self.epoch))

    def _next(self) -> Transition:
        if self._served == self._batches:
            self._block, self._served = None, 0
        if self._block is None:
            self._before = self.pool.state_dict()
            self._block = self.pool.step()
            if self.boundary:
                walls = self.pool.boundary_transitions(self.boundary * self._batches)
                self._block = interleave(self._block, walls, self._batches)
        size = self.batch + self.boundary
        start, self._served = self._served * size, self._served + 1
        self.last = self._block.map(lambda values: values[start : start + size])
        return self.last

    def state_dict(self) -> dict[str, Any]:
        """The pool before its current step, which loading takes again, and the place in it."""
        return {"pool": self._before, "served": self._served}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        self.pool.load_state_dict(saved["pool"])
        self._before, self._served, self._block = saved["pool"], 0, None
        for _ in range(saved["served"]):
            self._next()


class WalkerData(LightningDataModule):
    """Gives each rank a pool of its own, and keeps the pools in checkpoints.

    The arguments are those of `WalkerPool` and `TransitionDataset`. The stepper is by default
    spheres where the equation allows and Euler steps elsewhere, with antithetic successors.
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

    def train_dataloader(self) -> DataLoader[Transition]:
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
        return {"ranks": parallel.gather(self.dataset.state_dict())}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.dataset.load_state_dict(parallel.own_share(state_dict["ranks"]))


def no_data(module: Any) -> Any:
    """One empty batch for Lightning's validation, as a `TDModule`'s takes walks of its own.

    A subclass with another `validation_step` would want real ones, and gets none.
    """
    if module is not None and module.validation_step.__qualname__ != "TDModule.validation_step":
        return []
    return DataLoader(TensorDataset(torch.zeros(1, device="cpu")), generator=torch.Generator("cpu"))


def _unchanged(batch: Any) -> Any:
    return batch
