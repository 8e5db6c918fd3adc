"""`copes.play`: one episode in which given texts stand for the model's turns."""

import logging
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from typing import Any

from copes.config.environment import environment_spec
from copes.config.loading import Source
from copes.data import read_examples
from copes.data.example import Example
from copes.engines.protocol import Completion, Request
from copes.envs.agent import Agent
from copes.envs.demonstration import scripted
from copes.envs.factory import EnvironmentFactory, close_all
from copes.envs.protocol import GREEDY, EpisodeLog, Role, Turn
from copes.errors import UserError
from copes.rewards.custom import check_reward
from copes.rewards.protocol import Grade
from copes.runs.ancestry import inherited_adapter
from copes.training.api import request_of
from copes.training.preparation import TrainRequest
from copes.utils.progress import log_to_stderr
from copes.weights.checkpoint import Checkpoint

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Played:
    """What `play` returns: one episode and its grade."""

    prompt: str
    """The text before the model's first token, as it was rendered."""
    outputs: list[str]
    """The model's turns, as far as an engine would have let each go."""
    tool_calls: dict[str, int]
    invalid_calls: int
    stop: str | None
    """The reason why the episode ended, or None if the turns ran out first."""
    extracted: str
    score: float
    reward: float
    metrics: dict[str, float]
    transcript: list[tuple[Role, str]]
    """Pairs of an author (`prompt`, `model` or `tool`) and the text that it wrote."""
    turns: list[dict[str, Any]] = field(default_factory=list)
    """In Gymnasium's form, each step's `action`, `reward` and `observation`, after the reset's."""


def play(
    turns: Sequence[str], row: Mapping[str, Any], config: Source = None, **keys: Any
) -> Played:
    """Run one episode with its real tools and reward, but with no weights.

    Args:
        turns: What the model writes, a text for each turn.
        row: The problem, as a row of the data.
        config: A preset's name, a TOML file or a dict.
        keys: Whatever else `copes.train` takes. `model` gives the tokenizer and the template.

    Returns:
        The prompt, the turns, the grade and the transcript.

    Example:
        >>> row = {"question": "What is 2 plus 2?", "answer": "4"}
        >>> play(["<answer>4</answer>"], row, "quickstart").score
        1.0
    """
    if not isinstance(row, Mapping):
        raise UserError(f"the row is {row!r:.80}: pass a dict of its columns")
    log_to_stderr()
    for name in ("out", "dry_run"):
        keys.pop(name, None)
    request = request_of(config, **keys)
    settings = request.config
    (example,) = read_examples([row], settings.reading, settings.data, settings.agent.prompt)
    return play_example(request, example, turns)


def play_example(
    request: TrainRequest,
    example: Example,
    turns: Sequence[str],
    ask: Callable[[Turn], str | None] | None = None,
) -> Played:
    """Play the `turns`. If there are none, `ask` gives each action of a game, or None to stop."""
    if isinstance(turns, str) or not all(isinstance(turn, str) for turn in turns):
        raise UserError(f"the turns are {turns!r:.80}: pass a list of texts, one for each turn")
    model = Checkpoint.without_weights(request.config.model)
    inherited = inherited_adapter(request.config, model)
    spec = environment_spec(request.config, model, request.functions, inherited)
    check_reward(spec.task, [example])
    with ExitStack() as opened:
        factory = opened.enter_context(EnvironmentFactory(replace(spec, model=str(model.folder))))
        environment = factory.open(example, GREEDY, seed=0)
        opened.callback(close_all, [environment])
        observation = environment.reset().result()
        while ask and not turns and environment.log.turns and observation:
            if (action := ask(environment.log.turns[-1])) is None:
                break
            observation = environment.step(_turn(action, observation, factory.agent)).result()
        for number, turn in enumerate(turns):
            if observation is None:
                stop = environment.log.stop
                log.warning("the episode ended (%s) before turn %d", stop, number + 1)
                break
            completion = _turn(turn, observation, factory.agent)
            observation = environment.step(completion).result()
        grade = environment.grade()
        environment.close()
    return _played(environment.log, grade)


def _turn(text: str, request: Request, agent: Agent) -> Completion:
    completion = scripted(text, request, agent)
    if len(written := agent.codec.decode(completion.tokens)) < len(text.rstrip()):
        log.warning("an engine would cut the turn after %r", written[-60:])
    return completion


def _played(episode: EpisodeLog, grade: Grade) -> Played:
    transcript = episode.transcript()
    return Played(
        prompt=transcript[0][1] if transcript else "",
        outputs=list(episode.outputs),
        tool_calls=dict(episode.calls),
        invalid_calls=episode.invalid_calls,
        stop=episode.stop and episode.stop.value,
        extracted=grade.extracted,
        score=grade.score,
        reward=grade.reward,
        metrics=dict(grade.metrics),
        transcript=transcript,
        turns=[turn._asdict() for turn in episode.turns],
    )
