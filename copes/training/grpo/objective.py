"""GRPO's advantages and loss. A test holds both to those of TRL's trainer."""

import statistics
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass

import torch

from copes.config.grpo import GrpoSettings
from copes.engines.spec import EngineSpec
from copes.strategy.shaping import all_equal
from copes.training.grpo.logprobs import Scorer
from copes.training.grpo.policy import Policy
from copes.training.grpo.trajectories import Trajectory

_SPREAD_FLOOR = 1e-4  # TRL's.


@dataclass(frozen=True)
class Experience:
    """A trajectory, with what stays fixed while the policy moves."""

    trajectory: Trajectory
    advantage: float
    old_logprobs: torch.Tensor | None
    """None if the step makes one update, at which the policy is still the old one."""
    base_logprobs: torch.Tensor | None
    """None if the loss has no KL term."""


def group_advantages(rewards: Sequence[float]) -> list[float]:
    if all_equal(rewards):  # Adam would scale the rounding error of their mean up to an update.
        return [0.0] * len(rewards)
    mean, spread = statistics.fmean(rewards), statistics.stdev(rewards)
    return [(reward - mean) / (spread + _SPREAD_FLOOR) for reward in rewards]


def token_losses(
    logprobs: torch.Tensor, experience: Experience, settings: GrpoSettings
) -> dict[str, torch.Tensor]:
    """Return each token's `loss`, whether it was `clipped`, and its `kl` if that is in the loss."""
    old = logprobs.detach() if experience.old_logprobs is None else experience.old_logprobs
    ratio = (logprobs - old).exp()
    gain = ratio * experience.advantage
    clipped_gain = ratio.clamp(settings.clip_low, settings.clip_high) * experience.advantage
    terms = {"loss": -torch.min(gain, clipped_gain), "clipped": clipped_gain < gain}
    if experience.base_logprobs is not None:
        gap = experience.base_logprobs - logprobs
        terms["kl"] = gap.exp() - gap - 1
        terms["loss"] = terms["loss"] + settings.kl * terms["kl"]
    return terms


class Objective:
    def __init__(self, policy: Policy, spec: EngineSpec, settings: GrpoSettings) -> None:
        """`policy` is still the base."""
        self._model, self._settings = policy.model, settings
        self._base: Scorer | None = None
        if settings.kl and not settings.lora:
            self._base = Scorer(deepcopy(policy.model), policy.packable, spec, settings)
        self._policy = Scorer(policy.model, policy.packable, spec, settings)

    def compute_advantages(
        self, trajectories: Sequence[Trajectory], for_several_updates: bool
    ) -> list[Experience]:
        """Return what the loss needs of trajectories whose groups lie side by side."""
        rewards, size = [each.reward for each in trajectories], self._settings.group
        groups = (rewards[start : start + size] for start in range(0, len(rewards), size))
        advantages = [each for group in groups for each in group_advantages(group)]
        unneeded = [None] * len(trajectories)
        old = self._policy.logprobs(trajectories) if for_several_updates else unneeded
        base = self._base_logprobs(trajectories) if self._settings.kl else unneeded
        return list(map(Experience, trajectories, advantages, old, base))

    def backward(self, batch: Sequence[Experience]) -> dict[str, float]:
        """Add the gradient of the mean loss over the model's own tokens; return such means."""
        tokens = max(1, sum(sum(each.trajectory.own) for each in batch))
        means: dict[str, float] = {}
        for rows, scores in self._policy.passes([each.trajectory for each in batch]):
            terms = [
                token_losses(logprobs, experience, self._settings) | {"entropy": entropies}
                for experience, (logprobs, entropies) in zip(batch[rows], scores, strict=True)
            ]
            for name in terms[0]:
                share = torch.cat([each[name] for each in terms]).sum() / tokens
                if name == "loss":
                    share.backward()
                means[name] = means.get(name, 0.0) + share.item()
        return means

    def _base_logprobs(self, trajectories: Sequence[Trajectory]) -> list[torch.Tensor]:
        if self._base:
            return self._base.logprobs(trajectories)
        with self._model.disable_adapter():
            return self._policy.logprobs(trajectories)
