"""From a configuration to one frozen plan: what trains, on which engine, and in which slots.

Training, the dry run and evaluation all start from the plan, so none can describe another method.
"""

import logging
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from types import MappingProxyType
from typing import Any

from copes.config.features import check_features, choose_engine, has_slots
from copes.config.schema import Config
from copes.engines.preflight import fit_dtype
from copes.engines.protocol import EngineSpec, SlotSpec
from copes.envs.spec import EnvironmentSpec
from copes.rewards.custom import RewardSpec
from copes.utils.user_code import Function, load_function
from copes.weights.checkpoint import Checkpoint
from copes.weights.layout import Layout, main_dtype
from copes.weights.trainable import ModelWeights, Trainable
from copes.weights.trained import suited_to_forks, trained_layout
from copes.workers.replica import ReplicaSpec

Functions = Mapping[str, Function]
"""Those that were passed in Python, by the reference that stands for each in the config."""
NO_FUNCTIONS: Functions = MappingProxyType({})


DEFAULT_SLOTS = 128
# Members who share their tokens need more of them to fill a batch.
SLOTS_AT_FORKS = 1024
# With this `fork_gap`, the least likely candidate has a twentieth of the best one's probability.
AUTO_FORK_GAP = 3.0

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class RunPlan:
    config: Config
    """The user's, with a value in the place of each `auto` that a run settles once."""
    base: Checkpoint
    engine: EngineSpec

    @property
    def member_slots(self) -> int:
        """How many members share the engine's batch, or 0 if they take turns in its weights."""
        return self.engine.slots.count if self.engine.slots else 0

    def with_member_slots(self, count: int) -> "RunPlan":
        config = _with(self.config, "speed", member_slots=count)
        return replace(self, config=config, engine=replace(self.engine, slots=_slots(config)))

    def replica_spec(self, functions: Functions = NO_FUNCTIONS) -> ReplicaSpec:
        return ReplicaSpec(self.engine, environment_spec(self.config, self.base, functions))

    def describe_members(self) -> str | None:
        """Return the start-up line of a run whose members share a batch."""
        if (slots := self.engine.slots) is None:
            return None
        reader = "the base" if slots.shares_prompt else "each member"
        forks = f"members choose within {slots.fork_gap} logits of the base's best; "
        return (
            f"members of rank {slots.lora_rank}, {self.member_slots} at a time; {reader} reads "
            f"the prompt (perturb_prompt = {str(not slots.shares_prompt).lower()}); "
            f"{forks if slots.fork_gap else ''}embeddings, the head, norms and biases do not train"
        )


def resolve(
    config: Config, base: Checkpoint, trainable: Trainable | None = None, for_training: bool = True
) -> RunPlan:
    """Return the plan of a new run or, given the `trainable` of one that exists, of that run.

    An evaluation's engine has no slots for members.
    """
    if for_training and config.strategy.fork_gap == "auto":
        config = _with(config, "strategy", fork_gap=_best_fork_gap(config, base))
    for warning in check_features(config, for_training):
        log.warning("%s", warning)
    trainable = trainable or ModelWeights(_layout(config, base))
    engine = EngineSpec(
        engine=choose_engine(config),
        model=config.model,
        trainable=trainable,
        dtype=main_dtype(trainable.layout),
        context_length=base.context_within(config.context_length),
        device=config.device,
        tensor_parallel=config.tensor_parallel,
        prefix_cache=config.speed.prefix_cache,
        drafts=config.speed.drafts,
        cut_loops=config.speed.cut_loops,
        vllm=config.vllm,
        slots=_slots(config) if for_training else None,
    )
    return RunPlan(config, base, engine)


def as_it_began(config: Config, began: Mapping[str, Any]) -> Config:
    """Return the config with each `auto` as a run settled it, given its ledger's settings."""
    if config.strategy.fork_gap == "auto":
        config = _with(config, "strategy", fork_gap=began.get("strategy.fork_gap"))
    return config


def environment_spec(
    config: Config, checkpoint: Checkpoint, functions: Functions = NO_FUNCTIONS
) -> EnvironmentSpec:
    def function(reference: str) -> Function:
        return functions.get(reference) or load_function(reference)

    rewards = tuple(map(function, config.rewards))
    reward = RewardSpec(rewards, config.reward_weights, config.step_limit or 0)
    return EnvironmentSpec(
        model=config.model,
        context_length=checkpoint.context_within(config.context_length),
        agent=config.agent,
        tools=tuple(function(tool) if ":" in tool else tool for tool in config.agent.tools),
        task=reward if config.reward else config.task,
        python=config.python,
        search=config.search,
        tool_cache=config.speed.tool_cache,
        function_timeout=config.function_timeout,
        generator=config.generator,
        mcp=config.mcp,
        user_class=function(config.environment) if config.environment else None,
        rollout=function(config.rollout) if config.rollout else None,
    )


def _with(config: Config, table: str, **values: Any) -> Config:
    return config.model_copy(update={table: getattr(config, table).model_copy(update=values)})


def _layout(config: Config, base: Checkpoint) -> Layout:
    base.check_self_contained()
    dtype = None if config.dtype == "auto" else config.dtype
    include, exclude = config.weights.include, config.weights.exclude
    layout = trained_layout(base, include, exclude, dtype, low_rank=has_slots(config))
    if has_slots(config) and config.strategy.gap and not include:
        layout = suited_to_forks(layout)
    if dtype or config.cluster.address:
        return layout
    return fit_dtype(layout, config.device, math.ceil(config.gpus_a_replica * config.replicas))


def _slots(config: Config) -> SlotSpec | None:
    strategy = config.strategy
    if not has_slots(config):
        return None
    assert strategy.rank is not None
    usual = SLOTS_AT_FORKS if strategy.gap else DEFAULT_SLOTS
    count = min(config.speed.member_slots or usual, strategy.population)
    return SlotSpec(strategy.rank, count, strategy.base_reads_prompt, strategy.gap)


def _best_fork_gap(config: Config, base: Checkpoint) -> float | None:
    """Return the gap, unless vLLM is to run the model or its tokens cannot be packed."""
    if not has_slots(config) or config.strategy.perturb_prompt:
        return None
    if choose_engine(config) == "vllm" and _is_vllm_wanted(config):
        return None
    suits_forks = base.shape.has_plain_attention and _takes_our_attention(config)
    return AUTO_FORK_GAP if suits_forks else None


def _is_vllm_wanted(config: Config) -> bool:
    import torch

    is_asked_for = config.engine == "vllm" or config.vllm or config.tensor_parallel > 1
    return bool(is_asked_for or config.cluster.address or torch.cuda.is_available())


def _takes_our_attention(config: Config) -> bool:
    from transformers import MODEL_FOR_CAUSAL_LM_MAPPING, AutoConfig

    kind = type(AutoConfig.from_pretrained(config.model, trust_remote_code=False))
    model = MODEL_FOR_CAUSAL_LM_MAPPING.get(kind, None)
    return model is not None and bool(model.is_backend_compatible())
