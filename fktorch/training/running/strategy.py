"""Lightning's DDP strategy, cut down for steps of a few milliseconds."""

from typing import Any

import torch
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy

from fktorch.processes import parallel
from fktorch.training.module import TDModule

RANKS_KEY = "fktorch_ranks"
#: Much more lets the networks of a short run drift apart. It is a power of two, as the gaps between
#: the budget's meetings are, so that one wait serves both.
PERIOD = 16


class Joined(LightningEnvironment):
    """The processes as `launch.join` left them, whatever a scheduler's variables say."""

    def __init__(self, devices: int) -> None:
        super().__init__()
        self.devices = devices

    @property
    def creates_processes_externally(self) -> bool:
        return True

    def local_rank(self) -> int:
        return parallel.rank() % self.devices

    def node_rank(self) -> int:
        return parallel.rank() // self.devices

    def teardown(self) -> None:
        """The variables are not ours to remove."""


class LocalSteps(DDPStrategy):
    """Each rank steps its own optimiser, and now and then the ranks average their weights.

    That gains as much accuracy as averaging each step's gradient, which would have every rank wait
    for the slowest, and for the network, every few milliseconds. They average every `PERIOD`
    steps or, at their own pace, after each meeting. They must start with the same weights.
    The run's solution is that of rank 0.
    """

    def _configure_launcher(self) -> None:
        """The processes are running already."""

    def configure_ddp(self) -> None:
        """No gradient is exchanged, so the model needs no wrapper."""
        self._module.budget.uncoupled = not self._module.update.lockstep

    def optimizer_step(self, *arguments: Any, **options: Any) -> Any:
        result = super().optimizer_step(*arguments, **options)
        module = self._module
        due = (
            module.budget.shared
            if module.budget.own_pace
            else (module.global_step + 1) % PERIOD == 0
        )
        if module.automatic_optimization and due:
            trained = [weights.data for weights in module.parameters() if weights.requires_grad]
            mean = parallel.total(torch.cat([w.reshape(-1) for w in trained])) / self.world_size
            parts = mean.split([weights.numel() for weights in trained])
            for weights, part in zip(trained, parts, strict=True):
                weights.copy_(part.view_as(weights))
        return result

    def on_train_end(self) -> None:
        self._module.load_state_dict(parallel.broadcast(self._module.state_dict()))

    def save_checkpoint(self, checkpoint: dict[str, Any], *arguments: Any, **options: Any) -> None:
        own = {key: checkpoint[key] for key in ("state_dict", "optimizer_states")}
        super().save_checkpoint(
            checkpoint | {RANKS_KEY: parallel.gather(own)}, *arguments, **options
        )

    def load_checkpoint(self, *arguments: Any, **options: Any) -> dict[str, Any]:
        saved = super().load_checkpoint(*arguments, **options)
        return saved | parallel.own_share(saved[RANKS_KEY]) if RANKS_KEY in saved else saved

    @property
    def _module(self) -> TDModule:
        assert isinstance(self.lightning_module, TDModule)
        return self.lightning_module
