"""Token feedback as a rule: alone, or over the episodes of evolution's members."""

import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from statistics import fmean
from typing import Any

import torch

from copes.config.schema import Config
from copes.data.example import Example
from copes.envs.protocol import Sampling
from copes.rollouts.episode import Episode, filled_rewards
from copes.rollouts.jobs import Job
from copes.runs.folder import Run
from copes.runs.ledger import Ledger, Outcome
from copes.strategy import Update
from copes.training.feedback.reader import Reader
from copes.training.feedback.signal import (
    advantages_of,
    choices_per_episode,
    kl_factor,
    next_temperature,
    pushes_of,
    relative_kl_factor,
    should_push,
    usual_kl,
)
from copes.training.feedback.solve import take_step
from copes.training.preparation import RunContext
from copes.training.rule import Rule, sampling_job
from copes.utils import progress
from copes.utils.seeds import derive_seed
from copes.workers.pool import Pool

log = logging.getLogger(__name__)


class Feedback:
    """Samples episodes of the current model, and moves the feedback term by their tokens."""

    def __init__(self, context: RunContext, run: Run, pool: Pool) -> None:
        self._config = context.config
        self._run = run
        self._pool = pool
        self._is_relative = pool.groups.is_relative(context.problems.train)
        self._reader = Reader(context.plan, pool)

    @property
    def temperature(self) -> float:
        """The temperature of the next step's episodes."""
        return self._config.feedback.temperature or next_temperature(self._last_measures())

    def jobs(self, step: int, problems: Sequence[Example]) -> list[Job]:
        strategy, kept = self._config.strategy, self._config.logging.trajectories
        group = self._config.episodes_per_problem
        job = sampling_job(step, problems, group, self.temperature, strategy.seed, kept)
        # By whole problems, whose samples share a cached prompt.
        return job.split(group * -(-len(problems) // self._pool.size))

    def update(self, step: int, episodes: Sequence[Episode]) -> Outcome:
        rewards = tuple(filled_rewards(episodes).values())
        means, last_choices = self._means(), self._last_measures().get("choices", math.inf)
        pushes = pushes_of(episodes, means) if should_push(episodes, means, last_choices) else {}
        advantages = advantages_of(episodes, pushes)
        seed = derive_seed(self._config.strategy.seed, "feedback", step)
        temperature = self.temperature
        measures = {"tokens": 0, "kl": 0, "temperature": temperature}
        with progress.waiting(f"step {step}: learning from its tokens"):
            # Those without an advantage are read too, so that the step leaves them as they are.
            read = [each for each in episodes if advantages and each.reward is not None]
            if (sample := self._reader.read(read, seed)) is None:
                return Outcome(rewards, Update(step - 1), None, {"feedback": measures})
            # The sample stands for this many of the episodes that had something to teach.
            weight = sample.share * len(advantages)
            problems = [each.place.problem for each in read]
            choices = choices_per_episode(sample, temperature)
            kl = self._config.feedback.kl or usual_kl(choices, len(set(problems)))
            term, reached = self._reader.solve(
                take_step,
                self._reader.term(),
                self._reader.head,
                sample,
                torch.tensor([advantages.get(each.place, 0.0) for each in read]),
                torch.tensor(problems),
                self._reader.reference,
                temperature,
                kl * self.kl_factor(step) * weight,
            )
        update = Update(step - 1, tensors=self._run.write_term(self._run.term_path(step), term))
        measures |= {"tokens": len(sample.counts), "kl": reached / weight, "choices": choices}
        return Outcome(rewards, update, None, {"feedback": measures})

    def measures(self, step: int) -> dict[str, Any]:
        return dict(self._run.ledger.steps[step - 1].measures)

    def kl_factor(self, step: int) -> float:
        """Return the share of the full KL divergence that the next step, which is `step`, gets."""
        return relative_kl_factor(step) if self._is_relative else kl_factor(self._means())

    def _last_measures(self) -> Mapping[str, float]:
        steps = self._run.ledger.steps
        return steps[-1].measures.get("feedback", {}) if steps else {}

    def _means(self) -> list[float]:
        return [fmean(record.rewards) for record in self._run.ledger.steps]


class WithFeedback:
    """Evolution for the middle layers and token feedback for the top, over the same episodes.

    With an automatic alpha, the members join once token feedback has levelled off. Before that they
    add nothing that can be measured, and samples of one model share more of their work.
    """

    def __init__(self, evolution: Rule, feedback: Feedback, config: Config, ledger: Ledger) -> None:
        self._evolution = evolution
        self._feedback = feedback
        self._ledger = ledger
        self._waits = config.strategy.alpha == "auto"

    def jobs(self, step: int, problems: Sequence[Example]) -> list[Job]:
        """Return the members' jobs, sampled. A problem's members still play the same game."""
        has_members = self._has_members(step)
        if self._waits and has_members and not self._have_joined():
            log.info("step %d: token feedback has levelled off, so evolution joins it", step)
        return [
            replace(
                job,
                member=job.member if has_members else None,
                sampling=Sampling(self._feedback.temperature),
                seeds=tuple(
                    derive_seed(seed, "member", place.sample)
                    for seed, place in zip(job.seeds, job.places, strict=True)
                ),
                reset_seeds=job.seeds,
                token_ids=True,
            )
            for job in self._evolution.jobs(step, problems)
        ]

    def update(self, step: int, episodes: Sequence[Episode]) -> Outcome:
        top = self._feedback.update(step, episodes)
        if not self._has_members(step):
            return top
        members = self._evolution.update(step, episodes)
        update = replace(members.update, tensors=top.update.tensors)
        return replace(members, update=update, measures=top.measures)

    def measures(self, step: int) -> dict[str, Any]:
        return self._evolution.measures(step) | self._feedback.measures(step)

    def _has_members(self, step: int) -> bool:
        return not self._waits or self._have_joined() or self._feedback.kl_factor(step) < 1

    def _have_joined(self) -> bool:
        return any(record.has_members for record in self._ledger.steps)
