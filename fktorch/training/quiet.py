"""Hide those of Lightning's warnings that do not apply to a stream of transitions."""

import warnings
from typing import Any

from lightning import Callback

_NEEDLESS = (
    # The dataset refuses workers, and the checkpoint holds its place within an epoch.
    r"Your `IterableDataset` has `__len__` defined",
    r"The '(train|val)_dataloader' does not have many workers",
    r"You're resuming from a checkpoint that ended (before|mid)",
    # Validation reads no data.
    r"You defined a `validation_step` but have no `val_dataloader`",
    r"Using DistributedSampler with the dataloaders",
    # The module logs at its own pace, and some models train in evaluation mode.
    r"The number of training batches \(\d+\) is smaller than the logging interval",
    r"Found \d+ module\(s\) in eval mode",
    # Lightning's own use of torch.
    r"`isinstance\(treespec, LeafSpec\)` is deprecated",
)


class Quiet(Callback):
    """Its filters last from now to the end of the fit, and leave the user's own as they are."""

    def __init__(self) -> None:
        before = list(warnings.filters)
        for message in _NEEDLESS:
            warnings.filterwarnings("ignore", message)
        self._added = [entry for entry in warnings.filters if entry not in before]

    def teardown(self, *_: Any, **__: Any) -> None:
        kept = [entry for entry in warnings.filters if entry not in self._added]
        warnings.filters[:] = kept  # type: ignore[index]

    on_exception = teardown
