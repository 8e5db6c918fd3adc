"""Algorithm 1 of the paper, as ask and tell."""

import math
import operator
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, SupportsFloat

from copes.errors import UserError
from copes.strategy.records import Direction, Member, Rounding, Update
from copes.strategy.settings import (
    Auto,
    Schedule,
    Shaping,
    Standardize,
    StrategySettings,
    scheduled,
)
from copes.strategy.shaping import centred_in_groups, ranks, z_scores
from copes.utils.seeds import derive_seed
from copes.utils.settings import validate


class CoPES:
    """Cooperative parameter-subspace evolution strategy; with `subspaces=1`, standard ES.

    It keeps no state between steps: `ask` depends on the seed and the step alone.

    Args:
        population: Members a step, a multiple of `subspaces`.
        subspaces: The parts into which each step splits the weights. A member perturbs one.
        sigma: The scale of the noise. A member's is `sqrt(subspaces)` times this.
        alpha: The step size.
        seed: Decides the noise and the partitions.
        standardize: Take z-scores over all members, or within each subspace.
        rounding: How an update is rounded to the weights' dtype.
        mirrored: Members come in pairs with opposite noise.
        shaping: With `"rank"`, z-scores are taken of the rewards' ranks.
        sigma_schedule: A factor on sigma, such as `{"kind": "cosine", "final": 0.5, "steps": 16}`.
        alpha_schedule: The same for alpha.
        rank: The rank of a member's noise in each matrix. Unset, the noise is dense.
        group_size: Members that share their problems. Score each `member.group` on its own.
        perturb_prompt: Matters only to `copes.train`, whose engines read the prompt.
        fork_gap: The same.
        max_distance: If set, every step has the same partition. Only `copes.train` decays.
        fork_credit: Matters only to `copes.train`, whose engines find the forks.

    Example:
        >>> strategy = CoPES(population=4, subspaces=2)
        >>> members = strategy.ask(0)
        >>> len(strategy.tell(members, [0.0, 1.0, 0.5, 0.25]).directions)
        4
    """

    def __init__(
        self,
        population: int = 40,
        subspaces: int = 4,
        sigma: float = 1e-3,
        alpha: float = 5e-4,
        seed: int = 33,
        *,
        standardize: Standardize = "joint",
        rounding: Rounding = "nearest",
        mirrored: bool = False,
        shaping: Shaping = "none",
        sigma_schedule: Schedule | Mapping[str, Any] | None = None,
        alpha_schedule: Schedule | Mapping[str, Any] | None = None,
        rank: int | None = None,
        group_size: int | None = None,
        perturb_prompt: bool | None = None,
        fork_gap: float | Auto | None = None,
        max_distance: float | Auto | None = None,
        fork_credit: bool | None = None,
    ) -> None:
        self.settings = validate(
            StrategySettings,
            {
                "population": population,
                "subspaces": subspaces,
                "sigma": sigma,
                "alpha": alpha,
                "seed": seed,
                "standardize": standardize,
                "rounding": rounding,
                "mirrored": mirrored,
                "shaping": shaping,
                "sigma_schedule": sigma_schedule,
                "alpha_schedule": alpha_schedule,
                "rank": rank,
                "group_size": group_size,
                "perturb_prompt": perturb_prompt,
                "fork_gap": fork_gap,
                "max_distance": max_distance,
                "fork_credit": fork_credit,
            },
        )
        if self.settings.sigma == "auto" or self.settings.alpha == "auto":
            raise UserError("auto needs a model to measure: use copes.train, or give a number")
        if self.settings.base_reads_prompt and rank is None:
            raise UserError("dense members replace the base, so they share nothing: set rank = 1")
        self._sigma, self._alpha = self.settings.sigma, self.settings.alpha

    def ask(self, step: int) -> list[Member]:
        """Return the members of `step`, counted from 0, subspace by subspace."""
        step = operator.index(step)
        if step < 0:
            raise UserError(f"step {step} is negative: count steps from 0")
        settings = self.settings
        sigma = scheduled(self._sigma, settings.sigma_schedule, step)
        scale = math.sqrt(settings.subspaces) * sigma
        # A decay takes earlier directions back, and an update has one partition for all of its own.
        partition_seed = derive_seed(
            settings.seed, "partition", 0 if settings.max_distance else step
        )
        members = []
        for index in range(settings.population):
            is_mirror = settings.mirrored and index % 2 == 1
            members.append(
                Member(
                    step=step,
                    index=index,
                    seed=derive_seed(settings.seed, "member", step, index - is_mirror),
                    subspace=index * settings.subspaces // settings.population,
                    subspaces=settings.subspaces,
                    partition_seed=partition_seed,
                    scale=-scale if is_mirror else scale,
                    rank=settings.rank,
                    # In turn, so that a group spans the subspaces. A pair stays together.
                    group=index // (2 if settings.mirrored else 1) % settings.groups,
                )
            )
        return members

    def tell(self, members: Sequence[Member], rewards: Iterable[SupportsFloat]) -> Update:
        """Return the update that the rewards call for. `rewards[i]` belongs to `members[i]`."""
        members, values = self._in_member_order(members, [float(reward) for reward in rewards])
        settings, step = self.settings, members[0].step
        per_subspace = settings.population // settings.subspaces
        scores = self._scores(members, values)

        alpha = scheduled(self._alpha, settings.alpha_schedule, step)
        # A mirrored pair shares its noise, so it makes one direction.
        coefficients: dict[tuple[int, int], float] = {}
        for member, score in zip(members, scores, strict=True):
            key = member.seed, member.subspace
            signed = score if member.scale > 0 else -score
            coefficients[key] = coefficients.get(key, 0.0) + alpha * signed / per_subspace
        return Update(
            step=step,
            subspaces=settings.subspaces,
            partition_seed=members[0].partition_seed,
            directions=tuple(Direction(*key, c) for key, c in coefficients.items() if c),
            rounding=settings.rounding,
            rounding_seed=derive_seed(settings.seed, "rounding", step),
            rank=settings.rank,
        )

    def _scores(self, members: Sequence[Member], rewards: list[float]) -> list[float]:
        settings = self.settings
        is_ranked, is_grouped = settings.shaping == "rank", settings.groups > 1
        if is_grouped:
            rewards = centred_in_groups(rewards, [member.group for member in members], is_ranked)
        is_joint = settings.standardize == "joint"
        size = settings.population // (1 if is_joint else settings.subspaces)
        scores: list[float] = []
        for start in range(0, len(rewards), size):
            part = rewards[start : start + size]
            scores += z_scores(ranks(part) if is_ranked and not is_grouped else part)
        if is_grouped and is_joint:
            # Their mean is zero but for rounding, which must not give a tied group directions.
            return [score if reward else 0.0 for score, reward in zip(scores, rewards, strict=True)]
        return scores

    def _in_member_order(
        self, members: Sequence[Member], rewards: list[float]
    ) -> tuple[list[Member], list[float]]:
        if len(members) != len(rewards):
            raise UserError(f"{len(rewards)} rewards for {len(members)} members: give one for each")
        pairs = sorted(zip(members, rewards, strict=True), key=lambda pair: pair[0].index)
        ordered = [member for member, _ in pairs]
        if not ordered or ordered != self.ask(ordered[0].step):
            raise UserError("these are not one step's members: pass the whole list that ask gave")
        for member, reward in pairs:
            if not math.isfinite(reward):
                raise UserError(
                    f"the reward of member {member.index} at step {member.step} is {reward}: "
                    "make the reward function return a finite number"
                )
        return ordered, [reward for _, reward in pairs]
