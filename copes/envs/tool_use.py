"""The paper's environment: a question, tools that keep no state, and a grader of the answer."""

from concurrent.futures import Executor, Future
from dataclasses import replace

from copes.data.example import Example
from copes.engines.protocol import Completion
from copes.envs.agent import Agent
from copes.envs.episode import Episode
from copes.envs.protocol import Observation, Sampling, ready
from copes.rewards.extraction import extract
from copes.rewards.protocol import Grade, Task


class ToolUse:
    log: Episode

    def __init__(
        self,
        agent: Agent,
        task: Task | None,
        threads: Executor,
        example: Example,
        sampling: Sampling,
        seed: int,
    ) -> None:
        self._agent = agent
        self._task = task
        self._threads = threads
        self._example = example
        self._sampling = sampling
        self._seed = seed

    def reset(self) -> Future[Observation]:
        self.log = Episode(self._agent, self._example, self._sampling, self._seed)
        return ready(self.log.observation())

    def step(self, completion: Completion) -> Future[Observation]:
        self.log.add_completion(completion)
        return ready(None) if self.log.stop else self._threads.submit(self.log.act)

    def grade(self) -> Grade:
        assert self._task is not None
        outputs, used_tool = self.log.outputs, bool(self.log.calls)
        if self.log.returned is not None:
            outputs = [*outputs, rf"<answer>\boxed{{{self.log.returned}}}</answer>"]
        grade = self._task.grade(self._example, outputs, used_tool, self.log)
        if (credit := self._agent.settings.partial_credit) and grade.applies:
            # A right answer gets it all, so that the credit never puts a wrong one ahead.
            share = 1 if grade.score >= 1 else (extract(outputs).has_block + used_tool) / 2
            return replace(grade, reward=grade.reward + credit * share)
        return grade

    def close(self) -> None:
        """The tools and the grader outlive the episode."""
