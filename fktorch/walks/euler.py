"""Time steps, with the exit, hit and source rules of Martin et al. and the exact exit time."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from functools import partial, reduce
from typing import Any

import torch
from torch import Generator, Tensor

from fktorch.errors import InputError, check_choice, check_positive
from fktorch.geometry.vectors import length
from fktorch.problems.diffusion import Volatility
from fktorch.problems.knots import BRACKET
from fktorch.problems.scaled import TERMS, ScaledProblem
from fktorch.problems.scales import crossing_time, slowness
from fktorch.randomness import normal
from fktorch.shapes import reads_all_rows, rows_where
from fktorch.walks import hits
from fktorch.walks.contact import Absorption, Reflection, absorb_at_once, meet_walls, wall_variance
from fktorch.walks.directions import SUCCESSORS, draw_directions
from fktorch.walks.escape import escape_refusal, with_escape
from fktorch.walks.exits import BUBBLE, EXITS, find_crossings
from fktorch.walks.jumps import take_jumps
from fktorch.walks.pacing import Pace, off_edges, pace_of, paced
from fktorch.walks.passage import InterfacePassage, Passage
from fktorch.walks.poles import poles_of
from fktorch.walks.roots import RootPassage
from fktorch.walks.sides import one_sided
from fktorch.walks.stepper import UNEVEN_JUMPS, Stepper, walker_dtype
from fktorch.walks.transition import Transition

SOURCES = ("left", "trapezoid")
_BEYOND = ("nonlinear-conduction", "uneven-infinity", "controls", "dates")


@dataclass(frozen=True)
class Euler(Stepper):
    """Euler-Maruyama steps of length `dt`, with a bias of that order.

    They do every term but controls, dates, and a conductivity or a flux that depends on u.

    Args:
        dt: Δτ for a steady problem, and in the problem's own time otherwise. By default it
            follows from the sizes of the domain and of the coefficients. Among materials it
            holds beside the walls of the slowest, and sets the length of all other steps.
        exit: "naive", "bubble-wrap" or "max-sampling".
        hit: "naive", "midpoint", "corrected", "root-finding" or "exact".
        source: "left" or "trapezoid": the rule for the forcing, the absorption and the drift.
        successors: "single", "antithetic" or "cross-polytope"; by default what suits the use.
        bubble: The bubble-wrap radius, in units of √dt.
        theta: Where root-finding splits its bracket.
        epsilon: Root-finding stops this close to the wall, in the user's units; by default a
            hundredth of √dt.
        observer: Called for each round of root-finding with the brackets' two ends and the new
            samples, each [M, d] in the user's coordinates.
    """

    terms = tuple(term for term in TERMS if term not in _BEYOND)
    exits, successor_rules = True, SUCCESSORS[:3]

    dt: float | None = None
    _: KW_ONLY
    exit: str = "max-sampling"
    hit: str = "exact"
    source: str = "trapezoid"
    successors: str | None = None
    bubble: float = BUBBLE
    theta: float = 0.5
    epsilon: float | None = None
    observer: Callable[[Tensor, Tensor, Tensor], None] | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        vars(self).update(self.settings())
        check_choice("exit", self.exit, EXITS)
        check_choice("hit", self.hit, hits.HITS)
        check_choice("source", self.source, SOURCES)
        check_choice("successors", self.successors or "single", self.successor_rules)
        sizes = {"dt": self.dt, "epsilon": self.epsilon, "bubble": self.bubble or None}
        for name, value in sizes.items():
            if value is not None:
                check_positive(name, value)
        if check_positive("theta", self.theta) >= 1:
            raise InputError(f"theta must be between 0 and 1, not {self.theta}")

    def refusal(self, scaled: ScaledProblem) -> str | None:
        if scaled.statement.boundary.reflects and self.exit != "max-sampling":
            return f"the {self.exit} exit cannot do flux conditions; use max-sampling"
        if self.dt and scaled.domain.bounded:
            limit = crossing_time(scaled) * slowness(scaled) * scaled.dt_unit
            if self.dt >= limit:
                return (
                    f"dt = {self.dt:g} is as large as the domain, which one step of {limit:.3g} "
                    "crosses; use a far smaller one, or leave it to its default"
                )
        if self.dt and scaled.timed and self.dt > scaled.dt_unit:
            return f"dt = {self.dt:g} is longer than the horizon, {scaled.dt_unit:g}"
        if scaled.frame.periodic and (scaled.statement.point_sources or scaled.jump_planes is None):
            term = "point sources" if scaled.statement.point_sources else "a formula that jumps"
            return f"walks cannot do {term} with a period; train it with the defaults"
        uneven = UNEVEN_JUMPS if scaled.jump_planes is None else None
        return super().refusal(scaled) or uneven or escape_refusal(scaled)

    def dtype(self, scaled: ScaledProblem) -> torch.dtype:
        return walker_dtype(scaled)

    def settings(self) -> dict[str, Any]:
        return {name: value for name, value in super().settings().items() if name != "observer"}

    def label(self) -> str:
        step = "by the problem" if self.dt is None else f"{self.dt:g}"
        rules = f"euler, dt {step}, {self.exit} exit, {self.hit} hit, {self.source} source"
        return rules + (f", {self.successors} successors" if self.successors != "single" else "")

    def step(self, scaled: ScaledProblem, state: Tensor, generator: Generator) -> Transition:
        noise = self._noise(len(state), scaled.dim, generator, state.dtype)
        return self._spread(scaled, state, noise, generator)

    def _spread(
        self, scaled: ScaledProblem, state: Tensor, noise: Tensor, generator: Generator
    ) -> Transition:
        """The transition with a successor for each of the K rows of `noise` that a state has."""
        count = len(noise) // len(state)
        if count == 1:
            return self._advance(scaled, state, noise, generator)
        each = self._advance(scaled, state.repeat_interleave(count, 0), noise, generator)
        each = each.map(lambda values: values.unflatten(0, (len(state), count)))
        forcing = each.forcing_weight
        if forcing is not None:
            forcing = torch.cat([forcing[:, :, :1].sum(1), forcing[:, :, 1]], 1) / count
        return Transition(
            state=state,
            next_state=each.next_state[:, :, 0],
            weight=each.weight[:, :, 0] / count,
            reward=each.reward.mean(1),
            survival=each.survival[:, 0],
            elapsed=each.elapsed[:, 0],
            forcing_weight=forcing,
        )

    def pushed(
        self, scaled: ScaledProblem, state: Tensor, push: Tensor, generator: Generator
    ) -> tuple[Transition, Tensor, Tensor]:
        """A step whose Brownian motion has the drift `push` [N, d], with that motion's increment
        [N, d] and duration [N].
        """
        span = self._span(scaled, state).double().expand(len(state))
        noise = normal(generator, len(state), scaled.dim) + span.sqrt()[:, None] * push
        increment = span.sqrt()[:, None] * noise
        return self._advance(scaled, state, noise.to(state), generator), increment, span

    def _noise(self, count: int, dim: int, generator: Generator, dtype: torch.dtype) -> Tensor:
        """[count × K, d] standard normals, those of one state next to each other."""
        if self.successors == "cross-polytope":
            unit, _ = draw_directions(self.successors, 0, count, dim, generator, dtype)
            radius = length(normal(generator, count, 1, dim, dtype=dtype))
            return (unit * radius[..., None]).flatten(0, 1)
        if dim <= 32:  # With few coordinates, each must be contiguous for arithmetic to vectorise.
            noise = normal(generator, dim, count, dtype=dtype).T
        else:
            noise = normal(generator, count, dim, dtype=dtype)
        if self.successors == "antithetic":
            return torch.stack([noise, -noise], 1).flatten(0, 1)
        return noise

    def _advance(
        self, scaled: ScaledProblem, state: Tensor, noise: Tensor, generator: Generator
    ) -> Transition:
        """The transition with one successor for each row of `noise`, which it overwrites."""
        problem, given, passage = scaled.statement, state, self._passage(scaled, state, generator)
        state, span = passage.state, passage.span
        volatility = passage.volatility()
        volatility = volatility._replace(deviation=volatility.deviation * span.sqrt()[:, None])
        end = (
            noise.mul_(volatility.deviation)
            if volatility.mixing is None
            else volatility.apply(noise)
        )
        passage.turn(end)
        end.add_(passage.start)
        self._drift(scaled, state, end, span, passage.near)
        volatility, span = passage.stop(end, volatility, generator), passage.span
        absorbed, reflected = self._touch(scaled, state, end, span, volatility, generator)

        elapsed = span.expand(len(state)).clone()
        if reflected is not None:
            end[reflected.rows] = reflected.end.to(end)
        passage.confine(end)
        if absorbed is not None:
            end.index_copy_(0, absorbed.rows, absorbed.place.to(end))
            elapsed[absorbed.rows] *= absorbed.fraction.to(end)
        if problem.decisions and problem.decisions.jumps:
            absorbed = take_jumps(scaled, state, end, elapsed, absorbed, generator)
        end = scaled.frame.moved(state, end, elapsed)

        step = self._transition(scaled, given, passage, end, elapsed, absorbed, reflected)
        return with_escape(scaled, step, generator)

    def _transition(
        self,
        scaled: ScaledProblem,
        given: Tensor,
        passage: Passage,
        end: Tensor,
        elapsed: Tensor,
        absorbed: Absorption | None,
        reflected: Reflection | None,
    ) -> Transition:
        """The rewards and discounts of steps from `given` to `end` [N, D], of durations [N]."""
        problem, state, kept = scaled.statement, passage.state, torch.ones_like(elapsed)
        if not problem.absorption.is_zero:
            rate = scaled.discount(state)
            if self.source == "trapezoid":
                rate = (rate + scaled.discount(end)) / 2
            kept = (-rate * elapsed).exp().to(elapsed)
        reward, forcing_weight = self._forcing(scaled, state, end, elapsed, kept, reflected)
        if forcing_weight is not None and len(rows := passage.launched):
            # The state itself may lie on the side that was not taken.
            whole = forcing_weight[rows].sum(1, keepdim=True)
            forcing_weight[rows] = whole * end.new_tensor([0, 1])
        if problem.point_sources:
            reward += poles_of(scaled, self._pace(scaled)).reward(given, state, end, elapsed, kept)
        if reflected is not None:
            reward.index_add_(0, reflected.rows, reflected.earned * kept[reflected.rows].sqrt())
            kept[reflected.rows] *= reflected.kept.to(kept)
        if absorbed is not None:
            reward.index_add_(0, absorbed.rows, absorbed.value * kept[absorbed.rows])
            kept[absorbed.rows] *= absorbed.spared
        if scaled.timed:
            due = (scaled.frame.time(end) <= 0) & (kept > 0)
            rows = rows_where(due)
            if len(rows):
                earned = scaled.initial(end[rows]) * kept[rows]
                reward.index_add_(0, rows, earned.where(due[rows], 0))
                kept.masked_fill_(due, 0)
        return Transition(
            state=given,
            next_state=end[:, None],
            weight=kept[:, None],
            reward=reward,
            survival=kept,
            elapsed=elapsed,
            forcing_weight=forcing_weight,
        )

    def _pace(self, scaled: ScaledProblem) -> Pace:
        assert self.dt is not None
        return pace_of(scaled, self.dt / scaled.dt_unit)

    def _passage(self, scaled: ScaledProblem, state: Tensor, generator: Generator) -> Passage:
        if scaled.interfaces is None:
            kind = Passage if scaled.roots is None else RootPassage
            return kind(scaled, state, self._span(scaled, state))
        # A ball curves along each of its d − 1 tangents.
        share = self._pace(scaled).share / max(1, scaled.dim - 1) ** 0.5
        return InterfacePassage(scaled, state, partial(self._span, scaled), share, generator)

    def _drift(
        self, scaled: ScaledProblem, state: Tensor, end: Tensor, span: Tensor, plain: Tensor
    ) -> None:
        """Add the drift to `end`. The trapezoid rule is Heun's: second order if A is constant.

        The rows in `plain` may reach another material, and keep to the drift at their start.
        """
        if scaled.statement.drift.is_zero:
            return
        velocity = scaled.velocity(state)
        end.addcmul_(velocity, span[:, None])
        if self.source == "left" or scaled.statement.drift.constant is not None:
            return
        # The drift need not be defined outside the domain.
        ahead = torch.where(scaled.domain.distance(end)[:, None] < 0, end, state[:, : scaled.dim])
        ahead[plain] = state[plain, : scaled.dim]
        ahead = scaled.frame.moved(state, ahead, span)
        end.addcmul_(scaled.velocity(ahead) - velocity, span[:, None], value=0.5)

    def _span(self, scaled: ScaledProblem, state: Tensor) -> Tensor:
        """[N] or [1]: how much of the clock each step takes."""
        assert self.dt is not None
        span = off_edges(scaled, state, paced(scaled, state, self.dt / scaled.dt_unit))
        if scaled.statement.point_sources:
            span = poles_of(scaled, self._pace(scaled)).shortened(state, span)
        if len(scaled.junctions):
            # A step sees one condition on one flat wall, so it shrinks where that is untrue.
            gap = torch.cdist(state[:, : scaled.dim], scaled.junctions.to(state)).amin(1)
            variance = scaled.volatility(state).deviation.amax(1).square().clamp_min(1e-30)
            span = (gap.square() / (9 * variance)).clamp(span / 256, span)
        if scaled.survey.places:
            deviation = scaled.volatility(state).deviation.amax(1)
            speed = scaled.velocity(state).norm(dim=-1)
            # It must neither jump over a spot, nor see one as a point.
            gaps = scaled.survey.gaps(state, deviation)
            reach = reduce(
                torch.minimum, ((gap / 4).clamp_min(width / 3) for _, gap, width in gaps)
            )
            span = span.minimum((reach / deviation).square()).minimum(reach / speed)
        if scaled.timed:
            left = scaled.frame.time(state)
            events = scaled.survey.events.to(state)
            if len(events):
                earlier = torch.searchsorted(events, left - BRACKET / 8) - 1
                left = left - events[earlier] * (earlier >= 0)
            span = torch.where(left < 1.001 * span, left.clamp_min(0), span)
        return span

    def _forcing(
        self,
        scaled: ScaledProblem,
        state: Tensor,
        end: Tensor,
        elapsed: Tensor,
        kept: Tensor,
        reflected: Reflection | None,
    ) -> tuple[Tensor, Tensor | None]:
        """The forcing's reward [N] or, if it needs the model, its weights [N, 2]."""
        problem = scaled.statement
        undiscounted = problem.absorption.is_zero and reflected is None
        if (problem.forcing.constant is not None and undiscounted) or (
            self.source == "left" and not problem.nonlinear
        ):
            return elapsed.to(torch.float64, copy=True).mul_(scaled.reward_rate(state)), None
        first = elapsed if self.source == "left" else elapsed / 2
        last = (elapsed - first) * kept
        if reflected is not None:
            last[reflected.rows] *= reflected.kept.to(last)
        if problem.nonlinear:
            return torch.zeros_like(elapsed, dtype=torch.float64), torch.stack([first, last], 1)
        at_start, at_end = scaled.reward_rate(state), scaled.reward_rate(end)
        return first.double() * at_start + last.double() * at_end, None

    def _touch(
        self,
        scaled: ScaledProblem,
        state: Tensor,
        end: Tensor,
        span: Tensor,
        volatility: Volatility,
        generator: Generator,
    ) -> tuple[Absorption | None, Reflection | None]:
        """Which steps the walls absorb and which they push back."""
        domain, x = scaled.domain, state[:, : scaled.dim]
        if not scaled.support.has_walls:
            return None, None
        before, after = domain.walls(x), domain.walls(end)
        sides = one_sided(scaled, x, end, before, after, volatility.deviation.amax(1))
        variance = wall_variance(domain, x, volatility, before.shape[1])
        usual = (self.exit, self.hit) == ("max-sampling", "exact") and sides is None
        if reads_all_rows() and usual and not (scaled.walls.reflects or scaled.statement.decisions):
            tables = [v.double() for v in (x, end, before, after, variance.expand_as(before))]
            steps = hits.Crossing._make([*tables, None, volatility.double(), None])
            return absorb_at_once(scaled, state, span, steps, generator), None
        row, wall = find_crossings(self.exit, self.bubble, before, after, variance, generator)
        if not len(row):
            return None, None
        signed, ending, spread = (
            v.expand_as(before)[row, wall].double() for v in (before, after, variance)
        )
        first, last = (points.index_select(0, row).double() for points in (x, end))
        crossing = hits.Crossing(
            first, last, signed, ending, spread, wall, volatility.take(row).double()
        )
        fraction, place = self._hit(scaled, crossing, generator)
        if sides is not None:
            crossing = sides.keep_to_side(row, crossing, place)
        # The naive rule, as in the paper, reads g wherever the step ended; parts need the wall.
        if self.hit != "naive" or len(scaled.statement.boundary.parts) > 1 or scaled.walls.reflects:
            place = domain.project_wall(place, wall).point
        if state.shape[1] > scaled.dim:
            place = scaled.frame.moved(state[row], place, fraction * span.expand(len(state))[row])
        absorbed, reflected = meet_walls(
            scaled, row, crossing, hits.Hit(fraction, place), generator
        )
        if sides is not None and reflected is not None:
            sides.stop_short(reflected.rows, reflected.end)
        return absorbed, reflected

    def _hit(
        self, scaled: ScaledProblem, crossing: hits.Crossing, generator: Generator
    ) -> hits.Hit:
        if self.hit == "exact":
            return hits.exact_hit(crossing, scaled.domain, generator)
        if self.hit == "corrected":
            return hits.corrected_hit(crossing)
        if self.hit != "root-finding":
            return hits.fixed_hit(crossing, 1.0 if self.hit == "naive" else 0.5)
        frame, observer = scaled.frame, self.observer
        step = float(crossing.variance.max()) ** 0.5
        epsilon = 0.01 * step if self.epsilon is None else self.epsilon / frame.scale

        def observe(*points: Tensor) -> None:
            assert observer is not None
            observer(*(frame.center.to(p) + frame.scale * p for p in points))

        return hits.root_finding_hit(
            crossing, scaled.domain, generator, self.theta, epsilon, observer and observe
        )
