"""TD(λ) for a critic, and greedy controls for an actor, along the actor's own walks."""

import copy
from typing import Any

import torch
from torch import Tensor

from fktorch.errors import TrainingError
from fktorch.estimators.decisions.guide import Guide
from fktorch.models.actor_critic import FAR, ActorCritic
from fktorch.models.value import Value
from fktorch.problems.scaled import ScaledProblem
from fktorch.randomness import make_generator, restore, uniform
from fktorch.training.rows import Rows
from fktorch.training.solvers.descent import soap
from fktorch.training.solvers.solver import Schedule, Solver
from fktorch.training.stage import Notes
from fktorch.walks.steered import Steered
from fktorch.walks.transition import Transition

#: In a batch: the steps of each walker, their pairs of successors, and the updates.
LENGTH, PAIRS, UPDATES = 16, 2, 12
#: The share of its states at which controls are improved, and the most directions of a Hessian.
GREEDY, PROBES = 0.25, 6
_LAMBDA, _RATE, _PLATEAU = 0.9, 6e-3, 20
#: In so many batches the units follow the targets, and weights are not yet averaged.
_EARLY = 12
#: The mean of the weights is over about the last batches / this.
_RECENT = 8
#: A walker begins anew by this chance at each step, lest it wander off for good.
_RENEWAL = 0.004


def walkers_of(scaled: ScaledProblem) -> int:
    return min(384, max(64, 10_000 // scaled.dim))


def guide_of(scaled: ScaledProblem, model: ActorCritic) -> Guide:
    return Guide(
        scaled, lambda state: model.sizes[0] * model.going(model.inputs(state)), model.policy
    )


class PolicySteps(Rows):
    """Walkers that go on from batch to batch. A batch has their steps in the order of time, and a
    `survival` of 0 wherever the next row of that walker begins anew.
    """

    def __init__(
        self, scaled: ScaledProblem, model: ActorCritic, stepper: Steered, pairs: int, seed: int
    ) -> None:
        self._guide, self._model = guide_of(scaled, model), model
        self.stepper, self._pairs = stepper, pairs
        self.generator = make_generator(seed, "policy steps")
        self._state = self._starts(walkers_of(scaled))
        if scaled.timed:  # Walkers in step would show a batch only a sliver of the horizon.
            scaled.frame.time(self._state).mul_(
                1 - 0.99 * uniform(self.generator, len(self._state))
            )

    @torch.no_grad()
    def next(self) -> Transition:
        guide, steps, self.exits = self._guide, [], 0
        fresh = self._starts(len(self._state) * LENGTH).view(LENGTH, *self._state.shape)
        # Some steps are cut short, or no walker would see the times just after a date.
        cuts = (1 - 3 * uniform(self.generator, LENGTH)).clamp_min(0)
        shares = (1 - 0.999 * cuts.square()).tolist()
        for starts, share in zip(fresh, shares, strict=True):
            stepper = self.stepper.changed(share=share if guide.scaled.timed else 1.0)
            luck = uniform(self.generator, len(starts))
            step = guide.step(stepper, self._state, self._pairs, self.generator)
            chance = (
                (step.survival > 0).double() if guide.scaled.timed else step.survival.clamp_max(1)
            )
            going = luck < chance * (1 if guide.scaled.timed else 1 - _RENEWAL)
            going &= ~self._lost(step.next_state[:, 0])
            steps.append(step._replace(survival=(step.survival / chance).where(going, 0)))
            self._state = guide.arrive(step.next_state[:, 0]).state.where(going[:, None], starts)
            self.exits += int((~going).sum())
        fields = zip(*steps, strict=True)
        return Transition._make(None if own[0] is None else torch.cat(own) for own in fields)

    def label(self) -> str:
        return f"{LENGTH} steps of {len(self._state)} walkers that follow the policy"

    def state_dict(self) -> Notes:
        return {"state": self._state, "generator": self.generator.get_state()}

    def load_state_dict(self, saved: Notes) -> None:
        self._state = saved["state"]
        restore(self.generator, saved["generator"])

    def _lost(self, state: Tensor) -> Tensor:
        return self._model.inputs(state)[:, : self._guide.frame.dim].abs().amax(1) > FAR

    def _starts(self, count: int) -> Tensor:
        scaled, frame = self._guide.scaled, self._guide.frame
        state, plain = (
            draw(count, self.generator)
            for draw in (scaled.support.sample_starts, scaled.support.sample)
        )
        if (
            scaled.timed and scaled.support.at_points
        ):  # Only from there does a walker meet all that counts.
            frame.time(state).masked_fill_(uniform(self.generator, count) < 0.8, 1)
        if not scaled.support.at_points:  # In many dimensions even starts would miss the middle.
            x, share = frame.position(state), 3 * uniform(self.generator, count, 1)
            x = x.mean(0).lerp(x, share.clamp_max(1))
            state = frame.moved(state, x).where(scaled.domain.distance(x)[:, None] < 0, state)
        below = (frame.position(frame.to_user(state)) <= 0) & scaled.dynamics.geometric
        return self._guide.arrive(plain.where(below.any(1, keepdim=True), state)).state


class ActorCriticFit(Solver):
    """It steps a copy of the model, and `value` holds the mean of that copy's recent weights.

    Args:
        residuals: Whether TD errors are taken from the equation's residual.
    """

    label = f"TD(λ) and greedy controls, by SOAP at a rate of {_RATE:g} falling"
    model: Any

    def __init__(self, value: Value, scaled: ScaledProblem, residuals: bool, seed: int) -> None:
        super().__init__(value, scaled)
        self.moving: ActorCritic = copy.deepcopy(self.model)
        self.guide, self._residuals = guide_of(scaled, self.moving), residuals
        self.optimizer = soap(own for own in self.moving.parameters() if own.requires_grad)
        self._generator, self.batches = make_generator(seed, "actor and critic"), 0

    def step(self, batch: Transition, schedule: Schedule) -> None:
        model, self.batches = self.moving, self.batches + 1
        with torch.no_grad():
            values, (acts, known) = self._targets(batch)
            if not (values.isfinite().all() and acts.isfinite().all()):
                raise TrainingError("the walks overflowed; bound the controls, or the domain")
            if self.batches <= _EARLY:
                self._rescale(values, acts, known)
            inputs, sizes = model.inputs(batch.state), model.sizes
            values, acts = (values / sizes[0]).float(), (acts / sizes[1:]).float()
            controls = self.scaled.dynamics.controls
            low, high = (
                torch.cat(
                    [end.new_tensor([sign * torch.inf]), (end - model.rest) / sizes[2:]]
                ).float()
                for sign, end in ((-1, controls.low), (1, controls.high))
            )
            # An output beyond the bound that its target lies on is right, so a switch can be sharp.
            floor, ceiling = acts.where(acts > low, -torch.inf), acts.where(acts < high, torch.inf)
        rate = _RATE * min(1.0, self.batches / 4) / (1 + self.batches / _PLATEAU) ** 0.7
        self.optimizer.param_groups[0]["lr"] = rate
        order = torch.randperm(len(values), generator=self._generator, device="cpu")
        for rows in order.chunk(UPDATES):
            self.optimizer.zero_grad()
            with torch.enable_grad():
                own = model.going(inputs[rows])
                loss = ((own - values[rows]).square() / (1 + own.detach().square() / 4)).mean()
                rows = rows[known[rows].any(1)]
                if len(rows):
                    own = model.acting(inputs[rows])
                    misses = own - own.detach().clamp(floor[rows], ceiling[rows])
                    loss = loss + (misses.square() * known[rows]).mean()
                loss.backward()
            self.optimizer.step()
        self._average()

    def state_dict(self) -> Notes:
        return {
            "weights": dict(self.moving.state_dict()),
            "optimizer": self.optimizer.state_dict(),
            "batches": self.batches,
            "generator": self._generator.get_state(),
        }

    def load_state_dict(self, saved: Notes) -> None:
        self.moving.load_state_dict(saved["weights"])
        self.optimizer.load_state_dict(saved["optimizer"])
        self.batches = saved["batches"]
        restore(self._generator, saved["generator"])

    def _targets(self, batch: Transition) -> tuple[Tensor, tuple[Tensor, Tensor]]:
        """[B] the critic's; and [B, 1 + m] the actor's, with which of those are known."""
        guide, model, dynamics = self.guide, self.moving, self.scaled.dynamics
        state, generator = batch.state, self._generator
        acts = state.new_zeros(len(state), 1 + model.entries)
        known = torch.zeros_like(acts, dtype=torch.bool)
        rows = torch.randperm(len(state), generator=generator, device="cpu")[
            : int(GREEDY * len(state))
        ]
        if self._residuals:
            errors = guide.residual_errors(batch, guide.hamiltonian(state, generator, PROBES))
        else:
            errors = guide.errors(batch)
        if dynamics.controls:
            bends = generator if dynamics.controls_diffusion else None
            hamiltonian = guide.hamiltonian(state[rows], bends, PROBES)
            now = guide.controls(state[rows])
            better = hamiltonian.greedy(now)
            # A value that is still rough may promise gains without end.
            reach = (3 * model.sizes[2:] + now.abs()).where(
                (dynamics.controls.high - dynamics.controls.low).isinf(), torch.inf
            )
            acts[rows, 1:], known[rows, 1:] = (
                better.clamp(now - reach, now + reach) - model.rest,
                True,
            )
        going = guide.going(state)
        shares = batch.survival
        if dynamics.decisions.dates or self.scaled.statement.obstacle:
            arrival = guide.arrive(batch.next_state[:, 0])
            shares = shares * arrival.slope(guide.going(arrival.state))
        if dynamics.decisions.dates and len(rows := model.at_date(state).nonzero()[:, 0]):
            moved, settle = guide.arrive(state[rows])
            acts[rows, 0], known[rows, 0] = settle(guide.going(moved)) - going[rows], True
        self.loss = errors.square().mean()
        fading = (
            _LAMBDA ** (LENGTH * batch.elapsed).clamp(0.25, 1) if self.scaled.timed else _LAMBDA
        )
        errors, shares = errors.view(LENGTH, -1), (fading * shares).view(LENGTH, -1)
        for turn in reversed(range(LENGTH - 1)):
            errors[turn] += shares[turn] * errors[turn + 1]
        return going + errors.flatten(), (acts, known)

    def _rescale(self, values: Tensor, acts: Tensor, known: Tensor) -> None:
        """Let the units follow the targets, with the outputs as they were (van Hasselt, 2016)."""
        model, controls = self.moving, self.scaled.dynamics.controls
        own = (acts.abs() * known).sum(0) / known.sum(0).clamp_min(1)
        own[1:] = own[1:].mean().expand(model.entries).minimum(3 * own[1:])
        width = controls.high - controls.low
        own[1:] = (width / 2).where(width.isfinite(), own[1:])
        own[0] = size = values.abs().mean()
        sizes = torch.cat([size[None], own]).where(torch.cat([size[None], own]) > 0, model.sizes)
        ratios = (model.sizes / sizes).float()
        for head, ratio in (
            (model.value_head, ratios[:1]),
            (model.policy_head, ratios[1:].repeat(2)),
        ):
            head.weight.mul_(ratio[:, None])
            head.bias.mul_(ratio)
        model.sizes.copy_(sizes)

    @torch.no_grad()
    def _average(self) -> None:
        share = _RECENT / (_RECENT + max(0, self.batches - _EARLY))
        for mean, own in zip(self.model.parameters(), self.moving.parameters(), strict=True):
            mean.lerp_(own, share)
        self.model.sizes.copy_(self.moving.sizes)
