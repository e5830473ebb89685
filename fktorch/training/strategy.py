"""Lightning's DDP strategy, cut down for steps of a few milliseconds."""

from typing import Any

import torch
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy
from torch import Tensor

from fktorch import parallel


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


class OneExchange(DDPStrategy):
    """Averages all gradients in one message a step.

    torch's wrapper, with its hooks and buckets, pays only for large networks. It also regroups
    the buckets after its first step, so that a resumed run would round differently.
    """

    def _configure_launcher(self) -> None:
        """The processes are running already."""

    def configure_ddp(self) -> None:
        assert self.model is not None
        self.model.load_state_dict(parallel.broadcast(self.model.state_dict()))
        self._trained = [p for p in self.model.parameters() if p.requires_grad]

    def post_backward(self, closure_loss: Tensor, *_: Any) -> None:
        slopes = [torch.zeros_like(p) if p.grad is None else p.grad for p in self._trained]
        mean = parallel.mean(torch.cat([slope.reshape(-1) for slope in slopes]))
        parts = mean.split([slope.numel() for slope in slopes])
        for weights, slope, part in zip(self._trained, slopes, parts, strict=True):
            weights.grad = slope.copy_(part.view_as(slope))
