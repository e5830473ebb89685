"""Private random streams. Nothing in fktorch draws from torch's global generator."""

import hashlib

import torch
from torch import Generator, Tensor

from fktorch.errors import check_count


def make_generator(seed: int, *stream: int | str, device: torch.device | str = "cpu") -> Generator:
    """A generator for one `stream` (a purpose, a rank) of `seed`.

    The seed is hashed, since torch's CPU generator keeps only the low 32 bits.
    """
    name = repr((check_count("seed", seed, 0), *stream))
    return Generator(device).manual_seed(_hashed(name.encode()))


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
    return torch.rand(shape, generator=generator, dtype=dtype, device=generator.device)


def normal(generator: Generator, *shape: int, dtype: torch.dtype = torch.float64) -> Tensor:
    """Standard normal numbers, drawn in float32 (several times cheaper) and cast to `dtype`."""
    drawn = torch.randn(shape, generator=generator, dtype=torch.float32, device=generator.device)
    return drawn.to(dtype)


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
