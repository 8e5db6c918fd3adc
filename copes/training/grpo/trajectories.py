"""Episodes with the token ids that the loss needs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from copes.rewards.unscored import fill_unscored
from copes.rollouts.jobs import EpisodeResult


@dataclass(frozen=True)
class Trajectory:
    prompt: list[int]
    completion: list[int]
    """The model's turns and the tool results between them."""
    own: list[bool]
    """For each token of the completion, whether the model wrote it."""
    reward: float

    @classmethod
    def of(cls, result: EpisodeResult) -> "Trajectory":
        assert result.token_ids is not None
        tokens = [token for _, run in result.token_ids for token in run]
        own = [role == "model" for role, run in result.token_ids for _ in run]
        reward = result.grade.reward
        if not any(own):
            # The prompt filled the context. A pass needs a completion, so it gets a masked token.
            return cls(tokens[:1], tokens[:1], [False], reward)
        # A last tool result is left off: nothing depends on it, and it may overflow the context.
        start, end = own.index(True), len(own) - own[::-1].index(True)
        return cls(tokens[:start], tokens[start:end], own[start:end], reward)


def trajectories_of(results: Sequence[EpisodeResult], group: int) -> list[Trajectory]:
    """Return a step's trajectories. One to which no reward applies gets no advantage."""
    given = [each.grade.reward if each.grade.applies else None for each in results]
    starts = range(0, len(given), group)
    rewards = [reward for at in starts for reward in fill_unscored(given[at : at + group])]
    pairs = zip(results, rewards, strict=True)
    return [replace(Trajectory.of(result), reward=reward) for result, reward in pairs]
