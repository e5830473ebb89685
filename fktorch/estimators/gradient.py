"""Where to estimate u, and how to weigh the estimates, to find its gradient."""

import torch
from torch import Tensor

from fktorch.geometry.thin_walls import first_contact
from fktorch.problems.scaled import ScaledProblem
from fktorch.problems.scales import local_lengths

#: Fourth-order differences on five nodes, of which the point is the middle, second or first.
_WEIGHTS = [[1, -8, 0, 8, -1], [-3, -10, 18, -6, 1], [-25, 48, -36, 16, -3]]


def gradient_stencil(scaled: ScaledProblem, state: Tensor, walks: int) -> tuple[Tensor, Tensor]:
    """Nodes [N, d, 5, D] along each axis from states [N, D], and their weights [N, d, 5].

    The noise of a difference goes as 1/(h·√walks) and its bias as h⁴, so the spacing h falls as
    the tenth root of the walks. Beside a wall the nodes lie on one side. Where they cannot, as
    along a curved wall that the point is on, the weights are NaN.
    """
    frame, dim = scaled.frame, scaled.dim
    lengths = local_lengths(scaled).to(state).expand(len(state), dim)
    if scaled.timed:  # u has the initial value's details, blurred only over this length.
        blur = scaled.volatility(state).deviation * frame.time(state).sqrt()[:, None]
        lengths = (2 * blur).clamp(lengths / 20, lengths)
    # Beside a wall, a drift or an absorption makes a layer, which is 1/rate thick.
    variance = scaled.volatility(state).deviation.square().clamp_min(1e-300)
    rate = 2 * scaled.velocity(state).abs() / variance
    rate = rate + (2 * scaled.discount(state).abs().reshape(-1, 1) / variance).sqrt()
    depth = -scaled.domain.distance(frame.position(state))[:, None]
    lengths = lengths.minimum((4 / rate).maximum(depth).maximum(lengths / 1000))
    lengths = _beside_features(scaled, frame.position(state), lengths)
    spacing = 0.2 * walks**-0.1 * lengths
    nodes = state[:, None, None].repeat(1, dim, 5, 1)
    weights = state.new_full((len(state), dim, 5), torch.nan)
    for halvings in range(8):
        for rule, sign in [(0, 1), (1, 1), (1, -1), (2, 1), (2, -1)]:
            row, axis = weights[..., 0].isnan().nonzero().unbind(1)
            step = sign * spacing[row, axis, None] / 2**halvings
            way = state.new_ones(state.shape[1]).diag()[axis, None] * step[..., None]
            # Points between the nodes are tried too, so that the nodes straddle no hole.
            places = torch.arange(17, device=state.device) / 4 + rule - 2
            tried = state[row, None] + places[:, None] * way
            distance = scaled.domain.distance(frame.position(tried).flatten(0, 1))
            fits = (distance <= 2 * scaled.support.rounding).view(-1, 17).all(1)
            faces = scaled.interfaces
            if faces is not None:  # ∇u jumps there.
                sides = faces.sides(frame.position(tried).flatten(0, 1)).unflatten(0, (-1, 17))
                fits &= (sides == faces.sides(frame.position(state[row]))[:, None]).all(2).all(1)
            if scaled.thinnest_wall < torch.inf:
                first, last = frame.position(tried[:, 0]), frame.position(tried[:, -1])
                fits &= first_contact(scaled.domain, first, last, scaled.thinnest_wall) == 1
            nodes[row[fits], axis[fits]] = tried[fits, ::4]
            weights[row[fits], axis[fits]] = state.new_tensor(_WEIGHTS[rule]) / (12 * step[fits])
    return nodes, weights


def _beside_features(scaled: ScaledProblem, x: Tensor, lengths: Tensor) -> Tensor:
    """`lengths` [N, d] at positions [N, d], as a body, materials and point sources change them."""
    far = scaled.far_field
    if far is not None:
        away = (x - far.center.to(x)).norm(dim=1) + far.radius
        depth = away.minimum(-scaled.domain.distance(x))
        lengths = (depth + far.length)[:, None].expand_as(lengths)
    faces = scaled.interfaces
    if faces is not None and len(x):
        gap, shape = faces.distances(x).abs().min(1)
        point, normal = faces.project(x, shape)
        toward = normal.where(~faces.sides(x).gather(1, shape[:, None]), -normal)
        room = faces.room(point, toward, lengths.amax(1))
        lengths = lengths.minimum((gap + room)[:, None])
    if scaled.statement.point_sources:
        gap = (x[:, None] - scaled.pole_places.to(x)).norm(dim=2).amin(1, keepdim=True)
        lengths = lengths.minimum(gap)
    return lengths
