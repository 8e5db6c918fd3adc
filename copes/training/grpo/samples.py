"""Episodes with the token ids that the loss needs."""

from dataclasses import dataclass

from copes.agent.episode import Episode
from copes.tasks.protocol import Example
from copes.workers.environment import Environment
from copes.workers.jobs import Result


@dataclass(frozen=True)
class Sample:
    prompt: list[int]
    completion: list[int]
    """The model's turns and the tool results between them."""
    own: list[bool]
    """For each token of the completion, whether the model wrote it."""
    reward: float

    @classmethod
    def of(cls, episode: Episode, reward: float) -> "Sample":
        own = [role == "model" for role, length in episode.segments for _ in range(length)]
        if not any(own):
            # The prompt filled the context. TRL needs a completion, so it gets a masked token.
            return cls(episode.tokens[:1], episode.tokens[:1], [False], reward)
        # A last tool result is left off: nothing depends on it, and it may overflow the context.
        start, end = own.index(True), len(own) - own[::-1].index(True)
        return cls(episode.tokens[:start], episode.tokens[start:end], own[start:end], reward)


@dataclass(frozen=True, kw_only=True)
class SampledResult(Result):
    sample: Sample


class SamplingEnvironment(Environment):
    def grade(self, example: Example, episode: Episode, with_transcript: bool = False) -> Result:
        result = super().grade(example, episode, with_transcript)
        return SampledResult(**vars(result), sample=Sample.of(episode, result.grade.reward))
