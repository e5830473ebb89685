"""Private random streams. Nothing in fktorch draws from torch's global generator."""

import hashlib
import weakref
from collections.abc import Sequence
from typing import Any

import torch
from torch import Generator, Tensor

from fktorch.errors import check_count

_STREAMS: "weakref.WeakValueDictionary[int, Generator]" = weakref.WeakValueDictionary()
#: A compiled draw claims to change this, so that none is moved past another, or merged with it.
_TURN = torch.zeros(1, device="cpu")


class Stream(Generator):
    """One that a compiled step can find by its id, since no graph can hold a generator."""

    def __init__(self, device: torch.device | str) -> None:
        _STREAMS[id(self)] = self

    def __reduce__(self) -> Any:
        return Stream, *super().__reduce__()[1:]


def make_generator(seed: int, *stream: int | str, device: torch.device | str = "cpu") -> Generator:
    """A generator for one `stream` (a purpose, a rank) of `seed`.

    The seed is hashed, since torch's CPU generator keeps only the low 32 bits.
    """
    name = repr((check_count("seed", seed, 0), *stream))
    return Stream(device).manual_seed(_hashed(name.encode()))


def restore(generator: Generator, state: Tensor) -> None:
    """Go on from a saved state. That of another kind of device can only seed a new stream."""
    if state.shape == generator.get_state().shape:
        generator.set_state(state.cpu())
    else:
        generator.manual_seed(_hashed(bytes(state.tolist())))


def _hashed(data: bytes) -> int:
    return int.from_bytes(hashlib.sha256(data).digest()[:8], "little") >> 1


def uniform(generator: Generator, *shape: int, dtype: torch.dtype = torch.float64) -> Tensor:
    """Uniform numbers in [0, 1) on the generator's device."""
    if torch.compiler.is_compiling():
        return _draw(_TURN, id(generator), False, shape, dtype, generator.device)
    return torch.rand(shape, generator=generator, dtype=dtype, device=generator.device)


def normal(generator: Generator, *shape: int, dtype: torch.dtype = torch.float64) -> Tensor:
    """Standard normal numbers, drawn in float32 (several times cheaper) and cast to `dtype`."""
    if torch.compiler.is_compiling():
        return _draw(_TURN, id(generator), True, shape, dtype, generator.device)
    drawn = torch.randn(shape, generator=generator, dtype=torch.float32, device=generator.device)
    return drawn.to(dtype)


@torch.library.custom_op("fktorch::draw", mutates_args=["turn"])
def _draw(
    turn: Tensor,
    stream: int,
    gaussian: bool,
    shape: Sequence[int],
    dtype: torch.dtype,
    device: torch.device,
) -> Tensor:
    return (normal if gaussian else uniform)(_STREAMS[stream], *shape, dtype=dtype)


_draw.register_fake(lambda turn, *given: turn.new_empty(given[2], dtype=given[3], device=given[4]))


def integers(generator: Generator, high: int, count: int) -> Tensor:
    """[count] whole numbers in [0, high)."""
    return torch.randint(high, (count,), generator=generator, device=generator.device)


def choose(generator: Generator, weights: Tensor, count: int) -> Tensor:
    """[count] indices into `weights` [M], each drawn in proportion to its weight."""
    return choose_by_total(generator, weights.double().cumsum(0), count)


def choose_by_total(generator: Generator, total: Tensor, count: int) -> Tensor:
    """The same from the weights' float64 running `total` [M], which a caller may keep."""
    total = total.to(generator.device)
    return torch.searchsorted(total[:-1], uniform(generator, count) * total[-1], right=True)


def directions(
    generator: Generator, count: int, dim: int, dtype: torch.dtype = torch.float64
) -> Tensor:
    """[count, dim] uniform points on the unit sphere."""
    # The offset keeps a draw of exactly zero, which float32 does produce, from becoming NaN.
    drawn = normal(generator, count, dim, dtype=dtype).add_(1e-15)
    return drawn.div_(torch.linalg.vector_norm(drawn, dim=1, keepdim=True))


def sobol(seed: int, count: int, dim: int) -> Tensor:
    """[count, dim] scrambled Sobol points within the open unit cube, on the CPU."""
    engine = torch.quasirandom.SobolEngine(dim, scramble=True, seed=seed)
    return engine.draw(count, dtype=torch.float64).cpu().clamp(1e-10, 1 - 1e-10)
