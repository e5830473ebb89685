"""Networks that learn from walks under their own policy, for decisions in many dimensions."""

import copy
import math
import re
from functools import cached_property
from typing import Any

import torch
from torch import nn

from fktorch.errors import TrainingError
from fktorch.estimators.decisions.appraisal import Appraisal, appraise, successor_work
from fktorch.estimators.lattice.axes import lifetime
from fktorch.models.actor_critic import ActorCritic
from fktorch.models.estimate import ErrorEstimate
from fktorch.models.value import Floored, Value
from fktorch.problems.scaled import SMOOTH_TERMS
from fktorch.problems.scales import default_dt
from fktorch.problems.smoothness import starts_smooth
from fktorch.randomness import make_generator
from fktorch.training.methods.decisions.network_fit import (
    GREEDY,
    LENGTH,
    PAIRS,
    PROBES,
    UPDATES,
    ActorCriticFit,
    PolicySteps,
    guide_of,
    walkers_of,
)
from fktorch.training.stage import Method, Notes, Result, Stage, Start
from fktorch.walks.steered import Steered, exact_step, meets_walls

#: The batches of the first stage. Each later one adds half of all before it.
_FIRST = 24
#: The first steps in a horizon or a lifetime, and the factor on their length in each stage.
_STEPS, _SHORTER, _SHORTEST = 16, 0.8, 0.25
#: The most steps in that time, and the most that a drift may change in one, as a share of itself.
_MOST_STEPS, _STIFF = 256, 0.1
#: The shares of the work so far that appraise a stage and the result, and the most for that.
_GLANCE, _CLOSING, _MOST_CLOSING = 0.02, 0.2, 40.0


class _Stage(Stage):
    def step(self, batch: Any, steps: int) -> None:
        super().step(batch, steps)
        self.notes["batches"] += 1


class OnPolicyWalks(Method):
    """Its notes count the "batches" and the "stages", and hold the last two stages' mean of u."""

    name, calibrated = "network", True

    def label(self) -> str:
        return "networks that learn from walks under their own policy"

    def continues(self, model: nn.Module) -> bool:
        return isinstance(model, ActorCritic)

    def first(self, start: Start | None) -> Stage:
        model, notes = self._fresh(), {"batches": 0, "stages": 0, "steps": _FIRST}
        earlier: Any = start and start.value.model
        if (
            self.continues(earlier)
            and earlier.describe() == model.describe()
            and earlier.frame.matches(model.frame)
        ):
            model.load_state_dict(earlier.state_dict())
            model.offset.zero_()
        return self.build(Value(model), notes)

    def build(self, value: Value, notes: Notes) -> Stage:
        solver = ActorCriticFit(value, self.problem.scaled, self._residuals, self.seed)
        rows = PolicySteps(
            solver.scaled, solver.moving, self._stepper(notes), self._pairs, self.seed
        )
        return _Stage(solver, rows, notes["steps"], self._work, notes, anytime=True)

    def estimate(self, stage: Stage) -> ErrorEstimate:
        found, size, mean = self._appraised(stage.value, stage.notes, _GLANCE)
        stage.notes |= {"earlier": stage.notes.get("mean"), "mean": [mean, found.error]}
        error = math.hypot(found.error, found.lack * self.problem.scaled.support.at_points) / size
        return ErrorEstimate(error, 0.0, 3 * error)

    def forecast(self, stage: Stage | None) -> float | None:
        return self._work

    def refine(self, stage: Stage) -> Stage | None:
        notes = stage.notes | {"stages": stage.notes["stages"] + 1}
        notes["steps"] = notes["batches"] // 2
        made: Any = stage.continued(notes, notes["steps"])
        made.before, made.rows.stepper = None, self._stepper(notes)
        return made

    def finish(self, result: Result) -> Result:
        """At a point, u is what the walks found."""
        value, notes = result.value.frozen(), result.notes
        found, size, mean = self._appraised(value, notes, _CLOSING)
        if self.problem.scaled.support.at_points:
            model: Any = value.model
            model.offset += found.lack
        # Walks cannot tell how much a better policy would gain, but its progress so far can.
        earlier, noise = notes.get("earlier") or (mean, 0.0)
        dynamics = self.problem.scaled.dynamics
        unbounded = self.problem.obstacle is not None and not self.problem.scaled.timed
        progress = max(0.0, abs(mean - earlier) - noise) * bool(dynamics.controls or unbounded)
        error = math.hypot(found.error, progress) / size
        doubt = "many walks were cut short" if found.cut > 0.05 else None
        doubt = doubt or ("training has hardly begun" if notes["batches"] < _FIRST else None)
        doubt = doubt or ("no dual bound says how good its stopping rule is" if unbounded else None)
        note = "measured by walks under this solution's policy"
        return result._replace(
            value=value, estimate=ErrorEstimate(error, 0.0, 3 * error, doubt, note)
        )

    def closing_work(self, result: Result) -> float:
        return self._share(result.notes, _CLOSING)

    def stepper(self, value: Value) -> Steered:
        return self._stepper({"stages": 0}).changed(successors="antithetic")

    def _share(self, notes: Notes, share: float) -> float:
        scaled = self.problem.scaled
        if not scaled.dynamics.sides:
            share *= 3 if scaled.support.at_points else 1  # Walks alone could then give u.
        return min(max(share * notes.get("batches", 0) * self._work, 0.1), _MOST_CLOSING)

    @torch.no_grad()
    def _appraised(
        self, value: Value, notes: Notes, share: float
    ) -> tuple[Appraisal, float, float]:
        """With the size of u where it is wanted, and its mean there."""
        scaled, model = self.problem.scaled, copy.deepcopy(value.model)
        assert isinstance(model, ActorCritic)
        for layers in model.children():
            layers.float()
        generator = make_generator(self.seed, "appraisal", notes["batches"])
        single, work = scaled.support.at_points, self._share(notes, share)
        answer = Floored(value, scaled.obstacle) if self.problem.obstacle and not single else value
        found = appraise(
            guide_of(scaled, model), answer, self._stepper(notes), self._residuals, work, generator
        )
        if not math.isfinite(found.error):
            raise TrainingError(
                "walks under the learned policy overflow, so it has not steadied this system; "
                "shorten the horizon, or bound the controls"
            )
        u = answer(scaled.support.sample(1 if single else 1024, make_generator(0))) + found.lack
        return found, float(u.square().mean().sqrt()) or 1.0, float(u.mean())

    @cached_property
    def _residuals(self) -> bool:
        scaled = self.problem.scaled
        allowed = {*SMOOTH_TERMS, "controls"} - {"obstacle", "flux"}
        allowed |= set() if scaled.support.has_walls else {"jumps"}
        return set(scaled.terms) <= allowed and (not scaled.timed or starts_smooth(scaled))

    @property
    def _pairs(self) -> int:
        return 1 if self._residuals else PAIRS

    @cached_property
    def _work(self) -> float:
        scaled, dynamics = self.problem.scaled, self.problem.scaled.dynamics
        each = 2 * self._pairs + 1.0 + self._residuals * (PROBES + 6 * len(dynamics.jumps))
        each += GREEDY * bool(dynamics.controls) * (12 + PROBES * dynamics.controls_diffusion)
        states = LENGTH * walkers_of(scaled)
        return 1e-3 * LENGTH + 2.5e-3 * UPDATES + states * each * successor_work(scaled)

    @cached_property
    def _first_dt(self) -> float:
        scaled = self.problem.scaled
        whole = scaled.dt_unit * (1 if scaled.timed else lifetime(scaled) / scaled.duration)
        exact = exact_step(scaled)
        if exact:
            return min(exact, whole / _STEPS)
        state = scaled.probes[:256]
        gaps = scaled.frame.position(state).diff(dim=0).norm(dim=1)
        pulls = scaled.velocity(state).expand(len(state), -1).diff(dim=0).norm(dim=1) / gaps
        dt = min(whole / _STEPS, _STIFF * scaled.dt_unit / (float(pulls.median()) or 1e-30))
        dt = min(dt, default_dt(scaled, 4)) if meets_walls(scaled) else dt
        return max(dt, whole / _MOST_STEPS)

    def _stepper(self, notes: Notes) -> Steered:
        biased = not (self._residuals or exact_step(self.problem.scaled))
        return Steered(self._first_dt * max(_SHORTER ** (notes["stages"] * biased), _SHORTEST))

    @torch.no_grad()
    def _fresh(self) -> ActorCritic:
        problem, scaled = self.problem, self.problem.scaled
        dynamics, statement = scaled.dynamics, scaled.statement
        texts = (own and own.describe() for own in (statement.initial, statement.obstacle))
        plain = [
            text
            for text in texts
            if isinstance(text, str)
            and statement.tables.keys().isdisjoint(re.findall(r"\w+", text))
        ]
        with torch.random.fork_rng([]), torch.device("cpu"):
            torch.manual_seed(make_generator(self.seed, "weights").initial_seed())
            model = ActorCritic(
                scaled.frame,
                len(dynamics.controls),
                dynamics.geometric.nonzero()[:, 0].tolist(),
                [time / scaled.dt_unit for time in dynamics.decisions.times],
                list(dict.fromkeys(plain)),
                problem.describe().get("parameters") or {},
                bool(dynamics.stopping_sides) or (scaled.timed and not starts_smooth(scaled)),
            )
        controls = dynamics.controls
        free = controls.low.isinf() & controls.high.isinf() & (not dynamics.controls_diffusion)
        model.rest.copy_(controls.rest * ~free)
        model.deviation.fill_(torch.inf)  # so that no walker counts as lost yet
        rows = PolicySteps(scaled, model, self._stepper({"stages": 0}), 1, self.seed)
        steps = max(
            scaled.dt_unit / self._first_dt, min(len(dynamics.decisions.times), _MOST_STEPS)
        )
        rounds = math.ceil(2 * steps / LENGTH) if scaled.timed else 4
        raw = torch.cat([model.raw(rows.next().state[::rounds]) for _ in range(rounds)])
        deviation = raw.std(0)
        model.mean.copy_(raw.mean(0))
        model.deviation.copy_(
            deviation.where(deviation > 1e-9 * model.mean.abs(), 1 + model.mean.abs())
        )
        # Among many coordinates each counts for little, beside the formulas and the time.
        for layers in (model.critic, model.actor):
            first: Any = layers[0]
            first.weight[:, scaled.dim :] *= (first.in_features / 12) ** 0.5
        if model.entries == scaled.dim:  # Each entry most likely answers to its own coordinate.
            model.feedback.weight[1:] = torch.eye(scaled.dim)
        if statement.initial and statement.initial.describe() in plain:
            own = torch.stack([model.mean[scaled.dim], model.deviation[scaled.dim]])
            model.sizes[0] = own.norm()
            model.value_head.bias[:2] = own / own.norm()  # so that u starts as the initial value
        return model
