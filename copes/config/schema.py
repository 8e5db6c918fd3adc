"""A run's whole configuration. docs/configuration.md is generated from these classes."""

from collections.abc import Callable, Mapping
from typing import Any, Literal, Self

from pydantic import Field, JsonValue, PrivateAttr, model_validator

from copes.config.sizes import FEEDBACK_SIZES, auto_sizes
from copes.config.tables import (
    AdapterSettings,
    DataSettings,
    EvalSettings,
    FeedbackSettings,
    GrpoSettings,
    LoggingSettings,
    SnapshotSettings,
    SpeedSettings,
    WeightSettings,
)
from copes.data.example import WHOLE_ROWS
from copes.data.generators import is_generated
from copes.engines.protocol import count_ranks
from copes.engines.server.settings import ServerSettings
from copes.envs.settings import QUESTION, AgentSettings
from copes.rewards.judge.settings import JudgeSettings
from copes.rollouts.failures import FailureSettings
from copes.strategy.settings import StrategySettings
from copes.tools.settings import McpSettings, PythonSettings, SearchSettings
from copes.utils.settings import Settings
from copes.workers.settings import ClusterSettings

DEFAULT_STEPS = 16
MATH_SEARCHES = 3
OWN_TASK_KEYS = ("reward", "environment", "rollout")

_FORMAT = (
    "Reason step by step, and use the tools where they help. When you are sure, give the final "
    "answer in this form: <answer> \\boxed{your answer} </answer>"
)
_AGENTS: dict[str, dict[str, Any]] = {
    "math": {"tools": ["python"], "system": f"Solve the math problem. {_FORMAT}"},
    "qa": {
        "tools": ["search", "python"],
        "system": f"Answer the question in as few words as will do. {_FORMAT}",
    },
    "custom": {"tools": []},
}
_GENERATED_SYSTEM = "Solve the problem, and give the final answer alone in <answer> </answer>."


class Config(Settings):
    model: str
    """The model to train, as a Hugging Face folder or hub name."""
    method: Literal["es", "feedback", "grpo"] = "es"
    """The training method: `es` for evolution, `feedback` for token feedback with no members, or
    `grpo` for the baseline."""
    task: Literal["math", "qa", "custom"] = "math"
    """This decides how data is read and graded: `math`, `qa`, or `custom`, which is the default
    with your own code."""
    reward: str | tuple[str, ...] | None = None
    """Your reward function, as `file.py:name` or `module:name`, or a list of them to add up."""
    reward_weights: tuple[float, ...] | None = None
    """The weight of each reward function in the sum, and then the judge's. If unset, all are 1."""
    environment: str | None = None
    """Your environment class, in Gymnasium's form or TRL's, as `file.py:name`. It may also be
    `gem:ID`, `textarena:ID` or `openenv:URL`."""
    rollout: str | None = None
    """Your own agent, as `file.py:name`. It reaches the model through an OpenAI client."""
    function_timeout: float | None = Field(None, gt=0)
    """A call of your code counts as failed after this many seconds. If unset, it is 600."""
    engine: Literal["auto", "vllm", "transformers"] = "auto"
    """The inference engine: `vllm` or `transformers`. `auto` prefers vLLM, unless members act at
    forks, or are low-rank with `strategy.perturb_prompt = false`, or token feedback runs on a CPU.
    With `server.url`, no engine starts."""
    dtype: Literal["auto", "bfloat16", "float16", "float32"] = "auto"
    """The model's dtype: `bfloat16`, `float16` or `float32`. `auto` keeps the checkpoint's, but a
    T4 gets float16 for bfloat16."""
    device: str = "auto"
    """The device of the transformers engine, such as `cpu`, `cuda` or `cuda:1`."""
    context_length: int = Field(32768, ge=2)
    """The most tokens in an episode's context. It is capped at the model's own limit."""
    steps: int | None = Field(None, ge=0)
    """The number of training steps, which may be raised on resuming. If unset, it is 16, or
    unlimited with `gpu_hours` or `max_hours`."""
    gpu_hours: float | None = Field(None, gt=0)
    """The run ends after this many GPU-hours of training, not counting validation. A CPU replica
    counts as one GPU."""
    max_hours: float | None = Field(None, gt=0)
    """Each start of the run stops cleanly before this many hours of wall-clock time have passed."""
    patience: int | None = Field(None, ge=1)
    """The run stops after this many validations with no new best."""
    batch_size: int = Field(64, ge=1)
    """The number of problems in a step. They are dealt among the members' groups. `auto` is 32
    with token feedback, and else 8."""
    revisits: int | None = Field(None, ge=1)
    """Except with GRPO, a problem may stay in the batch for this many more steps while its rewards
    differ. If unset, none stays. `auto` is 1 for members alone, and else unset."""
    validate_every: int = Field(8, ge=1)
    """The run validates after every this many steps, and also at step 0 and at the last step."""
    replicas: int = Field(1, ge=1)
    """The number of engines that work side by side. More than one needs Ray."""
    tensor_parallel: int = Field(1, ge=1)
    """The number of GPUs that share each vLLM engine."""
    vllm: dict[str, JsonValue] = Field(default_factory=dict)
    """These keys go to vLLM as engine arguments, as in `vllm.gpu_memory_utilization=0.8`."""
    server: ServerSettings = ServerSettings()
    data: DataSettings = DataSettings()
    strategy: StrategySettings = StrategySettings()
    adapter: AdapterSettings = AdapterSettings()
    feedback: FeedbackSettings = FeedbackSettings()
    weights: WeightSettings = WeightSettings()
    agent: AgentSettings = AgentSettings()
    judge: JudgeSettings = JudgeSettings()
    python: PythonSettings = PythonSettings()
    search: SearchSettings = SearchSettings()
    mcp: dict[str, McpSettings] = Field(default_factory=dict)
    speed: SpeedSettings = SpeedSettings()
    failures: FailureSettings = FailureSettings()
    cluster: ClusterSettings = ClusterSettings()
    snapshots: SnapshotSettings = SnapshotSettings()
    logging: LoggingSettings = LoggingSettings()
    grpo: GrpoSettings = GrpoSettings()
    eval: EvalSettings = EvalSettings()

    _auto_sizes: frozenset[str] = PrivateAttr(frozenset())

    @property
    def auto_sizes(self) -> frozenset[str]:
        """The dotted keys of the sizes that were given as `auto`, which a resumed run keeps."""
        return self._auto_sizes

    def with_values(self, table: str, **values: Any) -> Self:
        """Return a copy with these keys of a table changed, without checking them again."""
        return self.model_copy(update={table: getattr(self, table).model_copy(update=values)})

    @property
    def reading(self) -> str:
        """What the data is read as: the task's problems, or rows for the user's own episodes."""
        return WHOLE_ROWS if self.environment or self.rollout else self.task

    @property
    def step_limit(self) -> int | None:
        is_timed = self.gpu_hours or self.max_hours
        return DEFAULT_STEPS if self.steps is None and not is_timed else self.steps

    @property
    def generator(self) -> str | None:
        """The source whose scorer grades the episodes, where no code of the user's does."""
        train = self.data.train
        if self._is_own_task or not is_generated(train):
            return None
        return train[0] if isinstance(train, tuple) else train

    @property
    def _is_own_task(self) -> bool:
        return bool(self.judge.rubric) or any(getattr(self, key) for key in OWN_TASK_KEYS)

    @property
    def has_members(self) -> bool:
        """Whether the run learns by evolution, with or without token feedback."""
        return self.method == "es"

    @property
    def seed(self) -> int:
        return self.grpo.seed if self.method == "grpo" else self.strategy.seed

    @property
    def episodes_per_problem(self) -> int:
        if self.method == "grpo":
            return self.grpo.group
        usual = FEEDBACK_SIZES["strategy.group_size"]
        return self.strategy.group_size or (self.strategy.population if self.has_members else usual)

    @property
    def lacks_reward(self) -> bool:
        """Whether nothing scores an episode, other than a row's target."""
        return self.task == "custom" and not self._is_own_task and not self.generator

    @property
    def rewards(self) -> tuple[str, ...]:
        return (self.reward,) if isinstance(self.reward, str) else self.reward or ()

    @property
    def gpus_per_replica(self) -> float:
        """A replica on the CPU counts as if it had GPUs, and a server counts as one."""
        if self.server.urls:
            return len(self.server.urls)
        return self.cluster.gpus_per_replica or count_ranks(self.tensor_parallel, self.vllm)

    @model_validator(mode="before")
    @classmethod
    def _with_task_defaults(cls, given: Any) -> Any:
        if not isinstance(given, Mapping):
            return given
        judge = given.get("judge")
        has_judge = isinstance(judge, Mapping) and bool(judge.get("rubric"))
        is_own = has_judge or any(given.get(key) for key in OWN_TASK_KEYS)
        data, agent = given.get("data"), given.get("agent", {})
        has_scorer = not is_own and isinstance(data, Mapping) and is_generated(data.get("train"))
        has_target = isinstance(data, Mapping) and bool(data.get("target"))
        task = given.get("task", "custom" if is_own or has_scorer or has_target else "math")
        if has_target and given.get("method") != "grpo":  # Examples train the feedback term.
            given = _with_feedback(given)
        if str(task) not in _AGENTS or not isinstance(agent, Mapping):
            return given
        agent = ({"system": _GENERATED_SYSTEM} if has_scorer else {}) | _AGENTS[task] | dict(agent)
        if task == "math" and isinstance(limits := agent.get("call_limits", {}), Mapping):
            agent["call_limits"] = {"search": MATH_SEARCHES, **limits}
        return {**given, "task": task, "agent": agent}

    @model_validator(mode="wrap")
    @classmethod
    def _with_auto_sizes(cls, given: Any, validate: Callable[[Any], Self]) -> Self:
        if not isinstance(given, Mapping):
            return validate(given)
        sizes = auto_sizes(given)
        top = {key: size for key, size in sizes.items() if "." not in key}
        if inner := {key.partition(".")[2]: size for key, size in sizes.items() if "." in key}:
            top["strategy"] = {**given["strategy"], **inner}
        config = validate({**given, **top})
        config._auto_sizes = frozenset(sizes)
        return config

    @model_validator(mode="after")
    def _check_consistent(self) -> Self:
        if self.lacks_reward and not self.data.target:
            raise ValueError("a custom task needs a reward: set reward=file.py:name, or [judge]")
        if self.reading == WHOLE_ROWS and self.task != "custom":
            raise ValueError(
                f"task is {self.task}, but your code runs the episodes: set task=custom"
            )
        own = {
            "reward": self.reward,
            "environment": self.environment,
            "agent.tools": self.agent.tools,
            "mcp": self.mcp,
            "agent.prompt": self.agent.prompt != QUESTION,
        }
        if self.rollout and (key := next((key for key in own if own[key]), None)):
            raise ValueError(f"a rollout has its own prompts, tools and reward: unset {key}")
        for key in ("partial_credit", "return_direct"):
            if getattr(self.agent, key) and self.reading == WHOLE_ROWS:
                raise ValueError(f"your code gives the whole reward: unset agent.{key}")
        if self.reward == ():
            raise ValueError("reward is an empty list: name a function, or leave the key out")
        rewards = len(self.rewards) + bool(self.judge.rubric)
        if self.reward_weights is not None and len(self.reward_weights) != rewards:
            raise ValueError(
                f"there are {len(self.reward_weights)} reward_weights for {rewards} rewards: give "
                "one for each" + ", with the judge's last" * bool(self.judge.rubric)
            )
        groups = self.strategy.groups
        if self.has_members and self.batch_size % groups:
            raise ValueError(
                f"batch_size {self.batch_size} cannot be dealt evenly among {groups} groups "
                f"(population {self.strategy.population}, group_size {self.strategy.group_size}): "
                f"use batch_size = {max(round(self.batch_size / groups), 1) * groups}"
            )
        for tool in self.agent.tools:
            if tool not in ("python", "search") and ":" not in tool:
                raise ValueError(f"there is no tool {tool!r}: use python, search or file.py:name")
        return self


def _with_feedback(given: Mapping[str, Any]) -> Mapping[str, Any]:
    """Return the keys with an adapter and token feedback, unless they say otherwise."""
    adapter, feedback = given.get("adapter", {}), given.get("feedback", {})
    if not (isinstance(adapter, Mapping) and isinstance(feedback, Mapping)):
        return given
    adapter = adapter if adapter.get("init") else {"rank": 1, **adapter}
    return {**given, "adapter": adapter, "feedback": {"enabled": "auto", **feedback}}
