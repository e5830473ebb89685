"""Lightning's DDP strategy, for processes that have joined already."""

from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy

from fktorch.processes import parallel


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


class Unwrapped(DDPStrategy):
    """The solvers exchange what they need themselves."""

    def _configure_launcher(self) -> None:
        """The processes are running already."""

    def configure_ddp(self) -> None:
        """No gradient is exchanged, so the module needs no wrapper."""
