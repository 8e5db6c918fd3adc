"""From a configuration to what a replica is started with."""

import importlib.util
import math
from collections import Counter
from collections.abc import Mapping
from types import MappingProxyType

from copes.engines.spec import EngineName, EngineSpec
from copes.errors import UserError
from copes.functions import Function, load_function
from copes.runs.config import Config
from copes.weights.checkpoint import Checkpoint
from copes.weights.layout import Layout
from copes.weights.trained import trained_layout
from copes.workers.spec import EnvironmentSpec, ReplicaSpec

Functions = Mapping[str, Function]
"""Those that were passed in Python, by the reference that stands for each in the config."""
NO_FUNCTIONS: Functions = MappingProxyType({})


def layout_for(config: Config, checkpoint: Checkpoint) -> Layout:
    dtype = None if config.dtype == "auto" else config.dtype
    return trained_layout(checkpoint, config.weights.include, config.weights.exclude, dtype)


def replica_spec(
    config: Config, checkpoint: Checkpoint, layout: Layout, functions: Functions = NO_FUNCTIONS
) -> ReplicaSpec:
    def function(reference: str) -> Function:
        return functions.get(reference) or load_function(reference)

    context_length = min(config.context_length, checkpoint.context_length or config.context_length)
    engine = EngineSpec(
        engine=_engine_name(config),
        model=config.model,
        layout=layout,
        dtype=_main_dtype(layout),
        context_length=context_length,
        device=config.device,
        tensor_parallel=config.tensor_parallel,
        prefix_cache=config.speed.prefix_cache,
        drafts=config.speed.drafts,
        cut_loops=config.speed.cut_loops,
        vllm=config.vllm,
    )
    environment = EnvironmentSpec(
        model=config.model,
        context_length=context_length,
        agent=config.agent,
        tools=tuple(function(tool) if ":" in tool else tool for tool in config.agent.tools),
        task=function(config.reward) if config.reward else config.task,
        python=config.python,
        search=config.search,
        tool_cache=config.speed.tool_cache,
    )
    return ReplicaSpec(engine, environment)


def _engine_name(config: Config) -> EngineName:
    if config.engine == "transformers":
        return "transformers"
    if importlib.util.find_spec("vllm") is not None:
        return "vllm"
    if config.engine == "vllm" or config.tensor_parallel > 1:
        raise UserError(
            "vLLM is not installed: run pip install '.[vllm]' in the CoPES checkout, "
            "or set engine=transformers"
        )
    return "transformers"


def _main_dtype(layout: Layout) -> str:
    sizes: Counter[str] = Counter()
    for spec in layout:
        sizes[spec.dtype] += math.prod(spec.shape)
    return sizes.most_common(1)[0][0]
