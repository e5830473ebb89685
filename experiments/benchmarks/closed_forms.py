"""Values by other methods: closed forms, a series, a binomial tree and a Fourier integral."""

import math

import numpy as np
import torch
from torch import Tensor


def call(
    price: Tensor, t: Tensor, sigma: Tensor, r: Tensor, strike: float | Tensor = 100
) -> Tensor:
    """Black and Scholes's formula."""
    deviation = sigma * t.sqrt()
    d = ((price / strike).log() + r * t) / deviation + deviation / 2
    ndtr = torch.special.ndtr
    return price * ndtr(d) - strike * (-r * t).exp() * ndtr(d - deviation)


def down_and_out(
    price: Tensor, t: Tensor, sigma: Tensor, r: Tensor, strike: float = 100, barrier: float = 90
) -> Tensor:
    """A call less its image in a barrier below the strike."""
    image = call(barrier**2 / price, t, sigma, r, strike)
    return call(price, t, sigma, r, strike) - (price / barrier) ** (1 - 2 * r / sigma**2) * image


def american(
    price: float,
    strike: float,
    r: float,
    q: float,
    sigma: float,
    t: float,
    sign: int,
    steps: int = 4000,
) -> float:
    """A call, or with the `sign` −1 a put: the mean of two Cox-Ross-Rubinstein trees."""
    found = []
    for count in (steps, steps + 1):
        up = math.exp(sigma * math.sqrt(t / count))
        chance = (math.exp((r - q) * t / count) - 1 / up) / (up - 1 / up)
        pay = np.maximum(sign * (price * up ** np.arange(-count, count + 1.0) - strike), 0)
        values = pay[::2]
        for level in range(1, count + 1):
            values = math.exp(-r * t / count) * (chance * values[1:] + (1 - chance) * values[:-1])
            values = np.maximum(values, pay[level:-level:2])
        found.append(float(values[0]))
    return sum(found) / 2


def geometric_call(
    dim: int, price: float = 100, q: float = 0.02, sigma: float = 0.25, rho: float = 0.75
) -> float:
    """American, for two years at a strike of 100 and no interest. The mean is itself lognormal."""
    variance = sigma**2 * (1 + (dim - 1) * rho) / dim
    return american(price, 100, 0, q + (sigma**2 - variance) / 2, variance**0.5, 2, 1)


def heston(
    v: float,
    kappa: float,
    theta: float,
    xi: float,
    rho: float,
    r: float = 0,
    t: float = 1,
    price: float = 100,
    strike: float = 100,
) -> float:
    """A call, by Lewis's single integral of the characteristic function."""
    k = (np.arange(200_000) + 0.5) * (step := 0.01)
    z = k - 0.5j
    beta = kappa - 1j * rho * xi * z
    d = np.sqrt(beta**2 + xi**2 * (z**2 + 1j * z))
    g, decay = (beta - d) / (beta + d), np.exp(-d * t)
    exponent = kappa * theta * ((beta - d) * t - 2 * np.log((1 - g * decay) / (1 - g)))
    exponent += v * (beta - d) * (1 - decay) / (1 - g * decay)
    waves = np.exp(exponent / xi**2 + 1j * k * (math.log(price / strike) + r * t)).real
    integral = float((waves / (k**2 + 0.25)).sum()) * step / math.pi
    return price - math.sqrt(price * strike) * math.exp(-r * t / 2) * integral


def fin(x: np.ndarray, h: float, k: float = 20, size: tuple = (0.05, 0.005)) -> np.ndarray:
    """The temperatures [N] in a fin at positions [N, 2], by separation of variables."""
    length, half = size[0], size[1] / 2
    roots = np.pi * np.arange(400.0)
    low, high = roots, roots + np.pi / 2
    for _ in range(60):  # z·tan z is the Biot number
        roots = (low + high) / 2
        above = roots * np.tan(roots) > h * half / k
        low, high = np.where(above, low, roots), np.where(above, roots, high)
    waves, share = roots / half, 2 * np.sin(roots) / (roots + np.sin(roots) * np.cos(roots))
    back = (k * waves - h) / (k * waves + h)
    along = np.exp(-waves * x[:, :1]) + back * np.exp(-waves * (2 * length - x[:, :1]))
    along /= 1 + back * np.exp(-2 * waves * length)
    return 20 + 80 * (share * along * np.cos(waves * (x[:, 1:] - half))).sum(1)


def merton_put(
    spot: float, strike: float, rate: float, sigma: float, years: float, jumps: tuple[float, ...]
) -> float:
    """Merton's series (1976). `jumps` are their rate, and their logarithm's mean and deviation."""
    often, mean, deviation = jumps
    total, growth = 0.0, rate - often * math.expm1(mean + deviation**2 / 2) - sigma**2 / 2
    for count in range(60):
        middle = math.log(spot / strike) + growth * years + count * mean
        spread = math.sqrt(sigma**2 * years + count * deviation**2)
        below, weighted = (math.erfc((middle / spread + z) / 2**0.5) / 2 for z in (0, spread))
        chance = math.exp(-often * years) * (often * years) ** count / math.factorial(count)
        total += chance * strike * (below - math.exp(middle + spread**2 / 2) * weighted)
    return math.exp(-rate * years) * total
