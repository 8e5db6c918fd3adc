"""From a configuration to what a replica is started with."""

import importlib.util
import math
from collections.abc import Mapping
from types import MappingProxyType

from copes.config.schema import Config
from copes.engines.preflight import fit_dtype
from copes.engines.protocol import EngineName, EngineSpec
from copes.envs.spec import EnvironmentSpec
from copes.errors import UserError
from copes.rewards.custom import RewardSpec
from copes.utils.imports import how_to_install
from copes.utils.user_code import Function, load_function
from copes.weights.checkpoint import Checkpoint
from copes.weights.layout import Layout, main_dtype
from copes.weights.trained import suited_to_forks, trained_layout
from copes.workers.spec import ReplicaSpec

Functions = Mapping[str, Function]
"""Those that were passed in Python, by the reference that stands for each in the config."""
NO_FUNCTIONS: Functions = MappingProxyType({})


def layout_for(config: Config, checkpoint: Checkpoint) -> Layout:
    checkpoint.check_self_contained()
    dtype = None if config.dtype == "auto" else config.dtype
    layout = trained_layout(
        checkpoint,
        config.weights.include,
        config.weights.exclude,
        dtype,
        low_rank=config.rank is not None,
    )
    is_at_forks = config.low_rank is not None and config.low_rank.fork_gap is not None
    if is_at_forks and not config.weights.include:
        layout = suited_to_forks(layout)
    if dtype or config.cluster.address:
        return layout
    return fit_dtype(layout, config.device, math.ceil(config.gpus_a_replica * config.replicas))


def replica_spec(
    config: Config,
    checkpoint: Checkpoint,
    layout: Layout,
    functions: Functions = NO_FUNCTIONS,
    for_members: bool = False,
) -> ReplicaSpec:
    """Without `for_members` the engine has no slots, which evaluation does not need."""
    context_length = checkpoint.context_within(config.context_length)
    engine = EngineSpec(
        engine=engine_name(config),
        model=config.model,
        layout=layout,
        dtype=main_dtype(layout),
        context_length=context_length,
        device=config.device,
        tensor_parallel=config.tensor_parallel,
        prefix_cache=config.speed.prefix_cache,
        drafts=config.speed.drafts,
        cut_loops=config.speed.cut_loops,
        vllm=config.vllm,
        low_rank=config.low_rank if for_members else None,
    )
    return ReplicaSpec(engine, environment_spec(config, checkpoint, functions))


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


def engine_name(config: Config) -> EngineName:
    # Only transformers can let the base read the prompt.
    base_reads = config.low_rank is not None and not config.low_rank.perturb_prompt
    suits_auto = config.engine == "auto" and base_reads and config.tensor_parallel == 1
    if config.engine == "transformers" or suits_auto:
        return "transformers"
    if importlib.util.find_spec("vllm") is not None:
        return "vllm"
    if config.engine == "vllm" or config.tensor_parallel > 1:
        raise UserError(
            f"vLLM is not installed: set engine=transformers, or {how_to_install('vllm')}"
        )
    return "transformers"
