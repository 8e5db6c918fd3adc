"""Chooses each step's sigma and alpha, from the config or from a probe and the ledger."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from copes.errors import UserError
from copes.rollouts.episode import Episode, by_problem, informative_problems
from copes.rollouts.jobs import Job
from copes.runs.ledger import Ledger
from copes.runs.problems import Problems
from copes.strategy import CoPES, Member, Update, step_size
from copes.strategy.settings import StrategySettings, scheduled
from copes.strategy.step_size import Displacement
from copes.utils import progress
from copes.utils.seeds import derive_seed
from copes.workers.pool import Pool
from copes.workers.rollouts import run_jobs

PROBE_EPISODES = 4
PROBE_TOKENS = 96

log = logging.getLogger(__name__)


class Controller:
    def __init__(self, settings: StrategySettings, ledger: Ledger) -> None:
        self._settings = settings
        self._ledger = ledger
        self._displacement, self._displaced_steps = Displacement(), 0

    def probe(self, pool: Pool, problems: Problems) -> None:
        """Measure the model on the ends of its own episodes, once in a run."""
        if self._settings.sigma != "auto" or self._ledger.unit_sigma is not None:
            return
        examples = problems.batch(1)[:PROBE_EPISODES]
        seeds = tuple(derive_seed(self._settings.seed, "probe", n) for n in range(len(examples)))
        with progress.waiting("finding sigma"):
            episodes = run_jobs(pool, [Job(examples, seeds=seeds, token_ids=True)], "the probe")
            texts = [
                [token for _, tokens in each.token_ids or () for token in tokens][-PROBE_TOKENS:]
                for each in episodes
            ]
            if not (texts := [text for text in texts if len(text) > 1]):
                raise UserError(
                    f"the first {len(examples)} episodes never called the model, so there is "
                    "nothing to find sigma on: check the rollout, or give strategy.sigma a number"
                )
            self._ledger.append_unit_sigma(pool.unit_sigma(texts))
        log.info("the probe chose sigma %.3g", self._first_sigma())

    def sigma(self, changed: dict[str, Any]) -> float:
        """Return the next step's sigma. `changed` holds the settings that are new at that step."""
        if self._settings.sigma != "auto":
            return self._settings.sigma
        steps = () if "strategy.sigma" in changed else self._ledger.steps
        return step_size.next_sigma(self._first_sigma(), steps[-1].sizes if steps else None)

    def sizes(self, sigma: float, episodes: Sequence[Episode]) -> step_size.StepSizes:
        """Return the sizes of a step that had these episodes."""
        groups, informative = by_problem(episodes).values(), len(informative_problems(episodes))
        problems = len(groups)
        varied = sum(len({each.digest for each in group if each.stop}) > 1 for group in groups)
        group = self._settings.population // self._settings.groups
        shares = sum(
            step.sizes.informative if step.sizes else bool(step.update.directions)
            for step in self._ledger.steps
        )
        alpha = self._alpha(informative * group, shares * problems * group)
        return step_size.StepSizes(
            sigma, alpha, informative / problems, max(varied, informative) / problems
        )

    def measures(self, step: int) -> dict[str, float]:
        """Return a step's sizes and distance, from the ledger alone. Steps may not go back."""
        sizes, settings = self._ledger.steps[step - 1].sizes, self._ledger.settings(step)
        sigma = sizes.sigma if sizes else settings["strategy.sigma"]
        alpha = sizes.alpha if sizes else settings["strategy.alpha"]
        if alpha == "auto":  # The members had not joined yet.
            return {}
        return {
            **({"informative": sizes.informative} if sizes else {}),
            "sigma": scheduled(sigma, self._settings.sigma_schedule, step - 1),
            "alpha": scheduled(alpha, self._settings.alpha_schedule, step - 1),
            "distance": self._displacement_after(step).distance,
        }

    def update(
        self, members: Sequence[Member], rewards: Sequence[float], sizes: step_size.StepSizes
    ) -> Update:
        """Return the step's update. A decay is part of it, so a replay needs to know of none."""
        update = self.strategy(sizes.sigma, sizes.alpha).tell(members, rewards)
        if self._settings.max_distance is None:
            return update
        return replace(
            update, directions=update.directions + self._displacement_after().decay(self._limit())
        )

    def strategy(self, sigma: float, alpha: float = 0.0) -> CoPES:
        settings: dict[str, Any] = {**dict(self._settings), "sigma": sigma, "alpha": alpha}
        # Who reads the prompt is the engine's concern, and does not change the members.
        settings |= {"perturb_prompt": None, "fork_gap": None}
        return CoPES(**settings)

    def _alpha(self, episodes: int, earlier: float) -> float:
        if self._settings.alpha != "auto":
            return self._settings.alpha
        first, distance, limit = (
            self._first_sigma(),
            self._displacement_after().distance,
            self._limit(),
        )
        return step_size.next_alpha(self._settings, first, episodes, earlier, distance, limit)

    def _limit(self) -> float:
        # The largest sigma so far: a limit that followed a lowered one would undo what was learned.
        ledger = self._ledger
        asked = [ledger.header.settings, *(record.changed for record in ledger.steps)]
        sigmas = {each["strategy.sigma"] for each in asked if "strategy.sigma" in each}
        sizes = [self._size_of(sigma) for sigma in {self._settings.sigma, *sigmas}]
        own = ledger.steps
        if ledger.header.settings["feedback.enabled"]:
            # A gain earns the members more room only if token feedback had levelled off before it.
            has_waited = own and not own[0].has_members
            own = [record for record in own if has_waited and record.sizes]
        rewards = [record.rewards for record in own]
        return step_size.distance_limit(self._settings, max(sizes), rewards)

    def _displacement_after(self, step: int | None = None) -> Displacement:
        for record in self._ledger.steps[self._displaced_steps : step]:
            self._displaced_steps = record.step
            self._displacement.add(record.update)
        return self._displacement

    def _size_of(self, sigma: float | str) -> float:
        """Return a setting of sigma as a number, which is 0 for an `auto` that was never probed."""
        return step_size.SIGMA * (self._ledger.unit_sigma or 0) if sigma == "auto" else float(sigma)

    def _first_sigma(self) -> float:
        settings = self._settings
        if settings.sigma == "auto" and self._ledger.header.adapter and not settings.gap:
            return step_size.ADAPTER_SIGMA * (self._ledger.unit_sigma or 0)
        return self._size_of(settings.sigma)
