"""The walks behind a Monte Carlo estimate at given states, with or without a control variate."""

import copy
from functools import partial, reduce
from typing import Any

import torch
from torch import Tensor, nn

from fktorch.errors import InputError
from fktorch.estimators.growth import check_growth
from fktorch.estimators.linearised import ErrorProblem, residual_rounding, warn_if_open_ended
from fktorch.estimators.rare import aim_for, honest_variance, tilt_for, warn_of_blind_spots
from fktorch.estimators.waiting import waiting
from fktorch.estimators.walking import Tally, run_split_walks, run_walks
from fktorch.models.model import declared
from fktorch.models.solution import Solution
from fktorch.models.value import Value
from fktorch.problems.checks import warn_if_endless
from fktorch.problems.frame import Frame
from fktorch.problems.scaled import SMOOTH_TERMS, TERMS, ScaledProblem
from fktorch.problems.scales import value_scale
from fktorch.problems.smoothness import is_smooth
from fktorch.processes import parallel
from fktorch.randomness import make_generator
from fktorch.walks.defaults import for_walks
from fktorch.walks.euler import Euler
from fktorch.walks.milstein import Milstein
from fktorch.walks.poles import infinite_values
from fktorch.walks.stepper import Stepper, as_stepper
from fktorch.walks.tilts import Tilt

_ROUNDING = 1e-14
#: The bias of residual walks is a share of the control's error, so their steps can be longer.
_COARSER = 3


class PointWalks:
    """Estimates u less the control, by TD errors or, where the control allows, by residuals.

    Attributes:
        value: The control as a function of this problem's states, if there is one.
        residuals: Whether the walks are those of its `ErrorProblem`.
        size: About the largest |u|, or 0 with no control.
    """

    def __init__(
        self,
        scaled: ScaledProblem,
        given: Stepper | None,
        control: Solution | None,
        max_steps: int,
        seed: int,
        rank: int,
        ranks: int,
    ) -> None:
        self.scaled, self.max_steps, self.seed = scaled, max_steps, seed
        self.rank, self.ranks, self.progress = rank, ranks, False
        control = None if control is None else member_of(control, scaled).on_cpu()
        self.value = None if control is None else _in_frame(control, scaled.frame)
        self.residuals = _takes_residuals(scaled, given, control, self.value)
        self._unseen, self._by_default = 0.0, given is None
        self._tilted: tuple[Tensor, Tilt | None] | None = None
        self.size = 0.0 if control is None else sum(map(abs, value_scale(scaled)))
        check_growth(scaled)
        warn_if_endless(scaled)
        if control is not None and not declared(control.model).continuous and self.residuals:
            # Residual walks do not see where its pieces part.
            self._unseen = control.summary.get("estimated_error") or 0.0
        if self.value is None or not self.residuals:
            self.stepper = for_walks(scaled, given, control is not None)
            warn_of_blind_spots(scaled, self.stepper)
            return
        warn_if_open_ended(scaled)
        dt = given.resolved(scaled).dt if given else None
        dt = ErrorProblem(scaled, self.value, make_generator(seed), _COARSER, dt).stepper.dt
        self.stepper = Euler(dt, source="left", successors="single")

    def prepare(self, state: Tensor, walks: int) -> None:
        """Suit a default stepper to these states [N, D]. Euler's steps lack a tail's skew."""
        plain = self._by_default and type(self.stepper) is Euler and not self.residuals
        if plain and "varying-diffusion" in self.scaled.terms:
            state = state.clone()
            if self._tilt(state[_known_values(self.scaled, state)[1]], walks):
                self.stepper = Milstein(**self.stepper.settings())

    def _tilt(self, starts: Tensor, walks: int) -> Tilt | None:
        if self._tilted is None or not torch.equal(self._tilted[0], starts):
            generator = make_generator(self.seed, "tails", device=starts.device)
            controlled = self.value is not None
            self._tilted = starts, tilt_for(self.scaled, starts, walks, controlled, generator)
        return self._tilted[1]

    def __call__(
        self, state: Tensor, walks: int, stream: str, stepper: Stepper | None = None
    ) -> tuple[Tensor, int]:
        """[3, N] the mean, its variance and the walks cut off, at states [N, D]; and the steps."""
        scaled = self.scaled
        stepper = stepper or self.stepper
        control = self.value
        state = state.clone()
        generator = make_generator(self.seed, stream, self.rank, device=state.device)
        known, walking = _known_values(scaled, state)
        if control is not None and self.residuals:
            scaled = ErrorProblem(scaled, control, generator, dt=stepper.dt)
            stepper, control = scaled.stepper, None
        share = (walks + self.ranks - 1 - self.rank) // self.ranks
        aim = aim_for(scaled, stepper)
        walk = partial(run_split_walks, aim=aim) if aim else run_walks
        # A user's own `step` could not be pushed.
        pushes = type(stepper).step is Euler.step and not aim
        tilt = self._tilt(state[walking], walks) if pushes else None
        with waiting(stream, self.progress and self.rank == 0) as progress:
            options: Any = {"max_steps": self.max_steps, "control": control, "progress": progress}
            options["tilt"] = tilt
            tally, steps = walk(scaled, stepper, state[walking], share, generator, **options)
        if self.ranks > 1:
            tallies, counts = zip(*parallel.gather((tally, steps)), strict=True)
            tally, steps = reduce(Tally.merged, tallies), sum(counts)
        if not tally.mean.isfinite().all():
            cause = "the control, or a negative absorption, is too large"
            if scaled.open_ended:
                cause = "walkers escape to infinity; bound the domain far away, with a value there"
            raise InputError(f"the walks overflowed: {cause}")
        # With a control that is all but exact, rounding is left, and more walks do not remove it.
        floor = self.size * (
            residual_rounding(scaled) + self._unseen if self.residuals else _ROUNDING
        )
        table = known.new_zeros(3, len(known))
        table[0, ~walking] = known[~walking] - self.control_at(state[~walking])
        variance = tally.variance_of_mean
        if stream == "walks":
            u = tally.mean + self.control_at(state[walking])
            controlled = self.value is not None
            variance = honest_variance(
                self.scaled, stepper, tally, u, controlled, state[walking], bool(tilt)
            )
        table[:, walking] = torch.stack([tally.mean, variance + floor**2, tally.cut])
        return table, steps

    @torch.no_grad()
    def control_at(self, state: Tensor) -> Tensor:
        if self.value is None or not len(state):
            return state.new_zeros(len(state))
        return torch.cat([self.value(part) for part in state.split(8192)])

    def control_slope(self, state: Tensor) -> Tensor | float:
        if self.value is None or not len(state):
            return 0.0
        return self.scaled.frame.position(self.value.with_slope(state)[1])


def _takes_residuals(
    scaled: ScaledProblem, given: Stepper | None, control: Solution | None, value: Value | None
) -> bool:
    """Noisy TD errors would waste a control that cubature has trained, and cannot be linearised."""
    nonlinear = scaled.statement.nonlinear
    asked = given is not None and as_stepper(given).infinitesimal
    # A residual shows none of these terms, and residual walks would leave them out.
    unseen = [term for term in scaled.terms if term not in SMOOTH_TERMS]
    if unseen:
        if nonlinear or "nonlinear-conduction" in unseen:
            cause = f"a forcing that depends on u or grad together with {TERMS[unseen[0]]}"
            cause = TERMS["nonlinear-conduction"] if "nonlinear-conduction" in unseen else cause
            raise InputError(f"Monte Carlo cannot do {cause}; use `fktorch train` or fk.solve")
        if asked:
            raise InputError(f"cubature steps cannot walk with {TERMS[unseen[0]]}; use Euler steps")
        return False
    if control is None or value is None:
        if scaled.statement.obstacle is not None:
            raise InputError(
                "Monte Carlo cannot tell by itself where to stop for an obstacle; "
                "use `fktorch train` or fk.solve, and give that solution as the control"
            )
        if nonlinear:
            raise InputError(
                "Monte Carlo cannot do a forcing that depends on u or grad by itself; "
                "use `fktorch train` or fk.solve, and give that solution as the control"
            )
        if asked:
            raise InputError("cubature steps are too short to walk with; give a control too")
        return False
    if scaled.statement.linear and not asked:
        return given is None and bool(control.summary.get("noise_free"))
    model = declared(control.model)
    if model.continuous and not model.smooth and not is_smooth(copy.deepcopy(value).cpu(), scaled):
        raise InputError("the control has kinks, such as ReLU's, so it has no residual to walk on")
    return True


def _known_values(scaled: ScaledProblem, state: Tensor) -> tuple[Tensor, Tensor]:
    """u [N] where a boundary or initial value gives it, and which states [N] still need walks."""
    values, dim = state.new_zeros(len(state)), scaled.dim
    walking = torch.ones_like(values, dtype=torch.bool)
    depth = -scaled.domain.distance(state[:, :dim])
    rows = (depth <= 2 * scaled.support.rounding).nonzero()[:, 0]
    if len(rows):
        state[rows, :dim] = scaled.domain.project(state[rows, :dim]).point
        absorbing, data, _ = scaled.walls.condition(state[rows])
        values[rows], walking[rows] = data * absorbing, ~absorbing
    poles = infinite_values(scaled, state)
    rows = poles.nonzero()[:, 0]
    if len(rows):
        values[rows], walking[rows] = poles[rows], False
    if scaled.timed and len(rows := (scaled.frame.time(state) <= 0).nonzero()[:, 0]):
        values[rows], walking[rows] = scaled.initial(state[rows]), False
    return values, walking


class _Reframed(nn.Module):
    def __init__(self, solution: Solution, frame: Frame) -> None:
        super().__init__()
        self.solution, self.frame = solution, frame

    def forward(self, state: Tensor) -> Tensor:
        value, frame = self.solution.value, self.solution.frame
        return Value(value.model, 0.0, value.spread)(frame.to_state(self.frame.to_user(state)))


def member_of(control: Solution, scaled: ScaledProblem) -> Solution:
    """The control at this problem's parameters, if it is a family."""
    if not isinstance(control, Solution):
        raise InputError("control must be a solution, as fk.solve and fk.load return")
    own: Any = scaled.statement.parameters
    missing = [name for name in control.frame.ranges if name not in own]
    if missing:
        raise InputError(f"the control has the parameter {missing[0]}, and the problem does not")
    # Any control leaves the mean as it is, so the nearest member will do.
    ranges = control.frame.ranges.items()
    member = control.at(**{name: min(max(own[name], low), high) for name, (low, high) in ranges})
    if member.frame.columns != scaled.frame.columns:
        raise InputError(
            "the control has another dimension than the problem, or differs in having time"
        )
    return member


def _in_frame(control: Solution, frame: Frame) -> Value:
    """The control as a function of this problem's states."""
    same = torch.equal(control.frame.origin, frame.origin) and torch.equal(
        control.frame.unit, frame.unit
    )
    return control.value if same else Value(_Reframed(control, frame), control.value.level)
