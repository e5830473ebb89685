"""The Robin condition that stands for all of a steady problem beyond a window."""

import torch
from torch import Tensor

from fktorch.errors import InputError
from fktorch.problems.statement import Statement


def far_rates(statement: Statement, x: Tensor, center: Tensor, normal: Tensor) -> Tensor:
    """[N] the h of n·k∇u = h·(infinity − u), at far positions [N, d] with these normals.

    In the metric of the diffusion, the distance r is about a Bessel process, whose generator is
    ∂² + (p/r)·∂. Walkers escape if p > 1, and u then nears its limit as r^(1 − p). So h is that
    of a monopole for Laplace's equation in space, and the speed of a drift that leads straight out.
    """
    domain, given = statement.domain, statement.infinity is not None
    if "grad" in statement.forcing.reads or (statement.drift.is_zero and not given):
        return torch.zeros_like(x[:, 0])
    opens = (domain.high - domain.low).isinf().to(x.device)
    offset = (x - center.to(x)) * opens
    root = statement.diffusion(x, None).columns(statement.dim).expand(len(x), -1, -1)
    pull = (torch.linalg.pinv(root.mT @ root, rtol=0) @ offset[..., None])[..., 0]
    power = (statement.drift(x) * pull).sum(1) + int(opens.sum()) - 1
    rates = (power - 1) * (power > 1 + 1e-6) * (offset * normal).sum(1) / (offset * pull).sum(1)
    rates = rates.nan_to_num(0, 0, 0) * (root @ normal[..., None]).any(1)[:, 0]  # None may cross.
    # Walkers that are absorbed on the way never get there.
    ends = statement.absorption(x) > 0
    if given and not (rates.any() or ends.any()):
        raise InputError("infinity cannot be given here: every walk comes back to the body")
    return rates.clamp_min(0) * (given | ~ends)
