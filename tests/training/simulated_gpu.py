"""A CUDA device made of CPU tensors, which is as strict as a real one about where they are.

Tensors on it say so, and refuse NumPy and any mixing with those on the host. Its generators have
states of another size. It counts the operations that would make the host wait. It shows nothing
of speed, of rounding or of kernels that CUDA lacks.
"""

import contextlib

import pytest
import torch
from lightning.pytorch.accelerators import CUDAAccelerator
from torch import Tensor
from torch._C import _functorch
from torch.overrides import TorchFunctionMode

CUDA, CPU = torch.device("cuda", 0), torch.device("cpu")
_READS = {"item", "tolist", "__bool__", "__float__", "__int__", "__index__", "equal", "allclose"}
_SIZED_BY_DATA = {"nonzero", "unique", "masked_select", "bincount"}
_CROSSING = {"copy_", "_has_compatible_shallow_copy_type", "__set__", "backward", "grad"}
_ELSEWHERE = {"to", "cpu", "cuda", "as_tensor", "type_as"}


def _storage(tensor):
    while _functorch.is_functorch_wrapped_tensor(tensor):
        tensor = _functorch.get_unwrapped(tensor)
    return tensor.untyped_storage()


def _tensors(values):
    if isinstance(values, dict):
        values = list(values.values())
    if isinstance(values, list | tuple):
        return [tensor for value in values for tensor in _tensors(value)]
    return [values] if isinstance(values, Tensor) else []


def on_gpu(tensor):
    return getattr(_storage(tensor), "on_gpu", False)


def _marked(result):
    for tensor in _tensors(result):
        _storage(tensor).on_gpu = True
    return result


class Generator(torch.Generator):
    def __new__(cls, device="cpu"):
        return super().__new__(cls)

    def __init__(self, device="cpu"):
        self._gpu = torch.device(device).type == "cuda"

    @property
    def device(self):
        return CUDA if self._gpu else CPU

    def get_state(self):
        state = super().get_state()
        return state.repeat(2) if self._gpu else state

    def set_state(self, state):
        if state.shape != self.get_state().shape:
            raise RuntimeError("RNG state is wrong size")
        return super().set_state(state[: len(state) // 2].clone() if self._gpu else state)


class SimulatedGpu(TorchFunctionMode):
    def __init__(self):
        super().__init__()
        self.waits = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name, kwargs = function.__name__, dict(kwargs or {})
        if name == "__get__":
            return self._attribute(function, args[0])
        given = _tensors(args[0] if name == "__deepcopy__" else (args, kwargs))
        there = [on_gpu(tensor) for tensor in given]
        if name in _ELSEWHERE:
            return self._moved(name, function, args, kwargs)
        target = kwargs.get("device")
        gpu = any(there) if target is None else torch.device(target).type == "cuda"
        if not given and target is None:
            return function(*args, **kwargs)
        if target is not None:
            kwargs["device"] = CPU
        if (generator := kwargs.get("generator")) and (generator.device.type == "cuda") != gpu:
            raise RuntimeError("the generator is on another device")
        if any(there):
            self._check(name, args, kwargs, given, there)
        result = function(*args, **kwargs)
        if name == "grad":  # Each is where its input is.
            for made, source in zip(result, _tensors(args[1]), strict=False):
                _marked(made) if on_gpu(source) else None
            return result
        return _marked(result) if gpu and name != "copy_" else result

    def _attribute(self, getter, tensor):
        name = getter.__self__.__name__
        if name in ("device", "is_cuda", "is_cpu") and on_gpu(tensor):
            return {"device": CUDA, "is_cuda": True, "is_cpu": False}[name]
        return _marked(getter(tensor)) if on_gpu(tensor) and name == "grad" else getter(tensor)

    def _check(self, name, args, kwargs, given, there):
        if name in ("numpy", "__array__"):
            if not kwargs.get("force"):
                raise TypeError("can't convert cuda:0 device type tensor to numpy")
            return
        indexing = name in ("__getitem__", "__setitem__")
        if indexing and there[0]:  # Indices may be on the host.
            if any(index.dtype == torch.bool for index in _tensors(args[1])):
                self.waits += 1
            given = _tensors(args[2:])
            there = [on_gpu(tensor) for tensor in given]
        host = [tensor for tensor, gpu in zip(given, there, strict=True) if tensor.ndim and not gpu]
        if host and name not in _CROSSING and not name.startswith("new_"):
            raise RuntimeError(f"Expected all tensors to be on the same device, in {name}")
        if name in _READS | _SIZED_BY_DATA:
            self.waits += 1

    def _moved(self, name, function, args, kwargs):
        source, places = args[0], [*args[1:], kwargs.get("device")]
        was = isinstance(source, Tensor) and on_gpu(source)
        gpu = {"cpu": False, "cuda": True}.get(name, was)
        for place in places:
            if isinstance(place, Tensor | torch.device | str):
                gpu = on_gpu(place) if isinstance(place, Tensor) else "cuda" in str(place)
        if name in ("cpu", "cuda"):
            result = source
        else:
            args = [source, *(CPU if isinstance(a, torch.device | str) else a for a in args[1:])]
            result = function(*args, **kwargs | ({"device": CPU} if "device" in kwargs else {}))
        if gpu != was:
            result = result.clone()
            if not (gpu and (kwargs.get("non_blocking") or True in [p is True for p in places])):
                self.waits += 1
        return _marked(result) if gpu else result


@contextlib.contextmanager
def simulated_gpu():
    """Within it, `accelerator="cuda"` and `device="cuda"` are this device."""
    with pytest.MonkeyPatch.context() as patch, SimulatedGpu() as mode:
        patch.setattr("fktorch.randomness.Stream", Generator)
        patch.setattr(torch.cuda, "device_count", lambda: 1)
        patch.setattr(CUDAAccelerator, "is_available", staticmethod(lambda: True))
        patch.setattr(CUDAAccelerator, "parse_devices", staticmethod(lambda devices: [0]))
        patch.setattr(CUDAAccelerator, "auto_device_count", staticmethod(lambda: 1))
        for method in ("setup", "setup_device", "teardown"):
            patch.setattr(CUDAAccelerator, method, lambda *_: None)
        patch.setattr(torch.cuda, "current_device", lambda: 0)
        yield mode
