"""Which device a run trains on."""

import logging

import torch
from lightning import Trainer
from lightning.pytorch.accelerators import AcceleratorRegistry, CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy

from fktorch.errors import InputError, check_choice, check_count, counted

NO_FLOAT64 = "Apple's MPS has no float64"


def choose_accelerator(name: str, devices: int | None) -> str:
    """Lightning's name for one that is there and has float64; "auto" is CUDA or else the CPU."""
    if not isinstance(name, str):  # an Accelerator of the user's own
        return name
    name = check_choice("accelerator", name.lower(), ["auto", "gpu", *AcceleratorRegistry])
    if name == "auto":
        name = "cuda" if _is_available("cuda") else "cpu"
    if name == "gpu":
        name = "mps" if _is_available("mps") else "cuda"
    if name == "mps":
        raise InputError(f"{NO_FLOAT64}, which TD errors need; use the accelerator cpu")
    if not _is_available(name):
        raise InputError(f"torch finds no {name} device on this machine; use the accelerator cpu")
    count = AcceleratorRegistry[name]["accelerator"].auto_device_count()
    if name != "cpu" and check_count("devices", devices or 1) > count:
        raise InputError(f"devices is {devices}, but this machine has {counted(count, 'GPU')}")
    return name


def keep_on_cpu(trainer: Trainer, reason: str) -> None:
    """Turn a Trainer from the device that it picked, before it moves anything there."""
    strategy = trainer.strategy
    if not isinstance(strategy, SingleDeviceStrategy):
        raise InputError(f'{reason}; give the Trainer accelerator="cpu"')
    logging.getLogger("lightning.pytorch").info("fktorch trains on the CPU, as %s.", reason)
    strategy.accelerator, strategy._root_device = CPUAccelerator(), torch.device("cpu")


def _is_available(name: str) -> bool:
    return bool(AcceleratorRegistry[name]["accelerator"].is_available())
