"""What each engine can do, and which keys go together.

Every refusal of a combination of method, members and engine comes from the tables here, before
a model is fetched. The manual's table of engines and features is generated from the first.
"""

import importlib.util
from collections.abc import Callable
from dataclasses import dataclass

from copes.config.schema import Config
from copes.engines.protocol import EngineName
from copes.errors import UserError
from copes.utils.imports import how_to_install

ENGINES: dict[EngineName, str] = {
    "transformers": "transformers",
    "vllm": "vLLM",
    "server": "a server",
}
LOCAL: tuple[EngineName, ...] = ("transformers", "vllm")


@dataclass(frozen=True)
class Feature:
    name: str
    key: str
    """The key that asks for it."""
    engines: tuple[EngineName, ...]
    is_used: Callable[[Config], object]
    is_for_members: bool = True
    """Whether only training needs the feature, and an evaluation does not."""
    is_required: bool = True
    """Whether an engine that lacks the feature refuses the key, instead of warning about it."""


@dataclass(frozen=True)
class Conflict:
    is_broken: Callable[[Config], object]
    message: str
    """The cause and the fix."""
    is_fatal: bool = True


def trains_adapter(config: Config) -> bool:
    """Return whether the config implies an adapter. A quantised base gets one in any case."""
    adapter, strategy, lora_rank = config.adapter, config.strategy, config.adapter.rank
    if lora_rank == "auto":
        lora_rank = strategy.rank
    is_asked_for = bool(lora_rank or adapter.init or config.server.urls)
    return config.method == "feedback" or (config.has_members and is_asked_for)


def has_slots(config: Config) -> bool:
    """Return whether the members share a batch, each in a LoRA slot."""
    return config.has_members and (trains_adapter(config) or config.strategy.rank is not None)


def wants_feedback(config: Config) -> bool:
    """Return whether token feedback is to be used, if the model and the engine allow it."""
    return config.method == "feedback" or bool(config.feedback.enabled and trains_adapter(config))


def is_vllm_wanted(config: Config) -> bool:
    import torch

    is_asked_for = config.engine == "vllm" or config.vllm or config.tensor_parallel > 1
    return bool(is_asked_for or config.cluster.address or torch.cuda.is_available())


FEATURES = (
    Feature(
        "dense members",
        "strategy.rank",
        LOCAL,
        lambda config: config.has_members and not has_slots(config),
    ),
    Feature(
        "low-rank members",
        "strategy.rank",
        LOCAL,
        lambda config: has_slots(config) and not trains_adapter(config),
    ),
    Feature(
        "an adapter, also on a quantised base", "adapter.rank", (*LOCAL, "server"), trains_adapter
    ),
    Feature(
        "token feedback",
        "feedback.enabled",
        LOCAL,
        lambda config: config.has_members and config.feedback.enabled is True,
    ),
    Feature(
        "members that act only at forks",
        "strategy.fork_gap",
        ("transformers",),
        lambda config: config.has_members and config.strategy.gap,
    ),
    Feature(
        "one reading of the prompt for all members",
        "strategy.perturb_prompt",
        LOCAL,
        lambda config: config.has_members and config.strategy.perturb_prompt is False,
    ),
    Feature(
        "tensor parallelism",
        "tensor_parallel",
        ("vllm",),
        lambda config: config.tensor_parallel > 1,
        is_for_members=False,
    ),
    Feature(
        "several replicas",
        "replicas",
        LOCAL,
        lambda config: config.replicas > 1,
        is_for_members=False,
    ),
    Feature(
        "a Ray cluster",
        "cluster.address",
        LOCAL,
        lambda config: config.cluster.address,
        is_for_members=False,
    ),
    Feature(
        "vLLM's own arguments",
        "vllm",
        ("vllm",),
        lambda config: config.vllm,
        is_for_members=False,
        is_required=False,
    ),
)

CONFLICTS = (
    Conflict(
        lambda config: config.lacks_reward and config.step_limit != 0,
        "the steps after the examples need a reward: set steps=0 to learn from the examples alone, "
        "or set reward=file.py:name, task=math or task=qa",
    ),
    Conflict(
        lambda config: config.data.target and config.server.urls,
        "examples are learned from the model's last layer, which a server does not show: unset "
        "server.url and set steps=0 to learn them on this machine, and then go on through the "
        "server with data.target unset and adapter.init set to that run's folder",
    ),
    Conflict(
        lambda config: (
            config.data.target and config.method != "grpo" and not wants_feedback(config)
        ),
        "examples are learned by token feedback, into an adapter: unset feedback.enabled and "
        "adapter.rank, or set method=grpo",
    ),
    Conflict(
        lambda config: config.has_members and config.strategy.gap and not has_slots(config),
        "fork_gap needs low-rank members, since a dense one replaces the base: set strategy.rank=1",
    ),
    Conflict(
        lambda config: (
            config.has_members and config.strategy.perturb_prompt is False and not has_slots(config)
        ),
        "perturb_prompt = false needs low-rank members, since a dense one replaces the base: "
        "set strategy.rank=1",
    ),
    Conflict(
        lambda config: (
            config.has_members and config.strategy.gap and config.strategy.perturb_prompt
        ),
        "with fork_gap the base reads the prompt: unset perturb_prompt",
    ),
    Conflict(
        lambda config: (
            has_slots(config)
            and trains_adapter(config)
            and config.strategy.rank not in (None, 1, config.adapter.rank)
            and config.adapter.rank != "auto"
        ),
        "strategy.rank is ignored, since an adapter's members have the adapter's rank: unset it",
        is_fatal=False,
    ),
    Conflict(
        lambda config: (
            config.method != "feedback"
            and not config.feedback.enabled
            and (config.feedback.rank or config.feedback.kl or config.feedback.temperature)
        ),
        "[feedback] is ignored, since feedback.enabled is false: set it, or unset the other keys",
        is_fatal=False,
    ),
    Conflict(
        lambda config: config.server.urls and config.engine == "transformers",
        "engine is ignored, since server.url is set: unset one of them",
        is_fatal=False,
    ),
    Conflict(
        lambda config: config.server.urls and config.dtype != "auto",
        "dtype does not reach a server: start it with the same --dtype",
        is_fatal=False,
    ),
    Conflict(
        lambda config: (
            not config.server.urls and (config.server.folder or config.server.api_key_env)
        ),
        "[server] is ignored, since server.url is not set: set it, or unset the other keys",
        is_fatal=False,
    ),
    Conflict(
        lambda config: (
            config.has_members and config.strategy.fork_credit and not config.strategy.gap
        ),
        "strategy.fork_credit is ignored, since this run's members do not act at forks: unset it, "
        "or set engine=transformers and strategy.fork_gap=3",
        is_fatal=False,
    ),
)

GRPO_CONFLICTS = (
    Conflict(
        lambda config: isinstance(config.adapter.rank, int) or config.adapter.init,
        "[adapter] is for ES, and GRPO has adapters of its own: set method=es, or unset it and set "
        "grpo.lora=true",
    ),
    Conflict(
        lambda config: config.feedback.enabled is True,
        "GRPO has the exact gradient of every layer, so token feedback adds nothing: unset "
        "feedback.enabled, or set method=es",
    ),
    Conflict(
        lambda config: config.server.urls,
        "GRPO needs gradients, which a server does not give: set method=es, or unset server.url",
    ),
    Conflict(
        lambda config: config.rollout,
        "GRPO needs each episode as one sequence of tokens, and a rollout may rewrite its history: "
        "set method=es, or write the task as an environment",
    ),
    Conflict(
        lambda config: config.replicas > 1,
        "GRPO trains on one device, not on several replicas: set replicas=1",
    ),
    Conflict(
        lambda config: config.tensor_parallel > 1,
        "GRPO trains on one device, not on shards: set tensor_parallel=1",
    ),
    Conflict(
        lambda config: config.cluster.address is not None,
        "GRPO trains in this process, not on a cluster: unset cluster.address",
    ),
    Conflict(
        lambda config: config.device.partition(":")[2] not in ("", "0"),
        "GRPO trains on the first visible GPU: set device=cuda, and choose the GPU with "
        "CUDA_VISIBLE_DEVICES",
    ),
    Conflict(
        lambda config: config.revisits,
        "revisits is ignored, since GRPO takes fresh problems at each step: unset it",
        is_fatal=False,
    ),
)


def choose_engine(config: Config) -> EngineName:
    """Return the engine that the config names, or that `auto` comes to."""
    if config.server.urls:
        return "server"
    if config.engine == "transformers" or (config.engine == "auto" and _suits_transformers(config)):
        return "transformers"
    if importlib.util.find_spec("vllm") is not None:
        return "vllm"
    if config.engine == "vllm" or config.tensor_parallel > 1:
        raise UserError(
            f"vLLM is not installed: set engine=transformers, or {how_to_install('vllm')}"
        )
    return "transformers"


def _suits_transformers(config: Config) -> bool:
    if config.tensor_parallel > 1:
        return False
    if has_slots(config) and config.strategy.gap:
        return True
    if has_slots(config) and not trains_adapter(config):
        return config.strategy.base_reads_prompt
    # On a CPU, our own engine is the faster of the two.
    return wants_feedback(config) and not is_vllm_wanted(config)


def check_features(config: Config, for_training: bool = True) -> list[str]:
    """Raise UserError for keys that cannot go together, and return a warning for each ignored."""
    warnings = []
    conflicts = (*GRPO_CONFLICTS, *CONFLICTS) if config.method == "grpo" else CONFLICTS
    for conflict in conflicts if for_training else ():
        if conflict.is_broken(config):
            if conflict.is_fatal:
                raise UserError(conflict.message)
            warnings.append(conflict.message)
    engine = (
        choose_engine(config) if config.engine == "auto" or config.server.urls else config.engine
    )
    for feature in FEATURES:
        is_needed = feature.is_used(config) and (for_training or not feature.is_for_members)
        if is_needed and engine not in feature.engines:
            able = feature.engines[0]
            fix = "unset it, or " + (
                "unset server.url" if engine == "server" else f"set engine={able}"
            )
            if feature.is_required:
                raise UserError(
                    f"{feature.key} needs {ENGINES[able]}, not {ENGINES[engine]}: {fix}"
                )
            warnings.append(f"{feature.key} is ignored on {ENGINES[engine]}: {fix}")
    return warnings
