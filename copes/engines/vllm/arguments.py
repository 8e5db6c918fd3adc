"""vLLM's engine arguments: those that the trainer needs, its defaults, and the user's own."""

import math
from collections.abc import Mapping
from typing import Any

from copes.engines.spec import EngineSpec, LowRankSpec
from copes.engines.vllm.build import Build
from copes.engines.vllm.defaults import PROPOSER, cpu_defaults, gpu_defaults
from copes.errors import UserError
from copes.weights.checkpoint import Checkpoint
from copes.weights.tensor_file import WIDTHS

LOAD_FORMAT = "copes"
# The key of `additional_config` that chooses how weights reach vLLM.
WAY_KEY = "copes_weights"
WAYS = ("auto", "reload")

_OWNED = {
    "model": "set model instead",
    "tokenizer": "put the tokenizer beside the model",
    "dtype": "set dtype instead",
    "max_model_len": "set context_length instead",
    "tensor_parallel_size": "set tensor_parallel instead",
    "data_parallel_size": "set replicas instead",
    "enable_prefix_caching": "set speed.prefix_cache instead",
    "quantization": "a quantised model's weights cannot all be trained, so remove it",
    "quantization_config": "a quantised model's weights cannot all be trained, so remove it",
    "load_format": "the trainer's loader traces the weights, so remove it",
    "worker_extension_cls": "the trainer's extension writes the weights, so remove it",
    "skip_tokenizer_init": "stop strings need the tokenizer, so remove it",
}
_OWNED_BY_SLOTS = {
    "enable_lora": "low-rank members turn it on, so remove it",
    "max_loras": "set speed.member_slots instead",
    "max_cpu_loras": "set speed.member_slots instead",
    "max_lora_rank": "set strategy.rank instead",
    "lora_dtype": "set dtype instead",
    "lora_target_modules": "set weights.include instead",
    "fully_sharded_loras": "members are written in vLLM's default sharding, so remove it",
}
# The only sizes in which vLLM makes its slots. A rank between two is padded with zeros.
LORA_RANKS = (1, 8, 16, 32, 64, 128, 256, 320, 512)


def check_user_arguments(arguments: Mapping[str, Any]) -> None:
    """What can be refused without importing vLLM."""
    for name in arguments:
        if name in _OWNED:
            raise UserError(f"vllm.{name} cannot be set: {_OWNED[name]}")
    additional = arguments.get("additional_config", {})
    if not isinstance(additional, Mapping) or additional.get(WAY_KEY, "auto") not in WAYS:
        raise UserError(
            f"vllm.additional_config is {additional!r}: "
            f"use a table in which {WAY_KEY}, if set, is {' or '.join(WAYS)}"
        )


def check_low_rank(low_rank: LowRankSpec, arguments: Mapping[str, Any]) -> None:
    """Refuse low-rank members that no build of vLLM can run."""
    if not low_rank.perturb_prompt:
        raise UserError(
            "vLLM applies a member to every token of a request, so the base cannot read the "
            "prompt: set strategy.perturb_prompt=true, or engine=transformers"
        )
    if low_rank.rank > LORA_RANKS[-1]:
        raise UserError(
            f"vLLM has no slots of rank {low_rank.rank}: "
            f"set strategy.rank to {LORA_RANKS[-1]} or less, or engine=transformers"
        )
    for name in arguments:
        if name in _OWNED_BY_SLOTS:
            fix = _OWNED_BY_SLOTS[name]
            raise UserError(f"vllm.{name} cannot be set with strategy.rank: {fix}")


def lora_target(tensor: str) -> str:
    """Return LoRA's name for a matrix's kind of layer: `q_proj` for `layers.0.q_proj.weight`."""
    return tensor.removesuffix(".weight").rpartition(".")[2]


def wants_reload(additional_config: Mapping[str, Any]) -> bool:
    return bool(additional_config.get(WAY_KEY) == "reload")


def engine_arguments(spec: EngineSpec, build: Build) -> dict[str, Any]:
    """Return the keywords of vLLM's `EngineArgs`."""
    _check_build_takes_proposer(spec, build)
    checkpoint = Checkpoint.open(spec.model)
    defaults: dict[str, Any] = {
        "disable_log_stats": True,
        # A request says how it samples; the model's generation config must not.
        "generation_config": "vllm",
        "language_model_only": True,
        "use_tqdm_on_load": False,
        # Inside a Ray actor vLLM would otherwise ask Ray for its workers.
        "distributed_executor_backend": "mp" if spec.ranks > 1 else "uni",
        # By default a linear or sliding-window layer's state is cached only at a prompt's end, and
        # an episode's next turn would compute the model's last answer again.
        "prefix_cache_retention_interval": None,
    }
    if build.on_cpu:
        defaults |= cpu_defaults(spec, checkpoint, build)
    else:
        defaults |= gpu_defaults(spec, checkpoint.shape, _held_bytes(spec, checkpoint), build)
    required = {
        "model": str(checkpoint.folder),
        "dtype": spec.dtype,
        "max_model_len": spec.context_length,
        "tensor_parallel_size": spec.tensor_parallel,
        "load_format": LOAD_FORMAT,
        "worker_extension_cls": "copes.engines.vllm.worker.Extension",
        "enable_prefix_caching": spec.prefix_cache,
    }
    if spec.low_rank:
        _check_build_has_slots(spec, checkpoint, build.on_cpu)
        slots, rank = _slot_sizes(spec.low_rank)
        # By default the embeddings, the head and the experts would get slots as well.
        targets = sorted({lora_target(tensor.name) for tensor in spec.layout})
        required |= {
            "enable_lora": True,
            "max_loras": slots,
            "max_lora_rank": rank,
            "lora_target_modules": targets,
        }
    return defaults | dict(spec.vllm) | required


def _slot_sizes(low_rank: LowRankSpec) -> tuple[int, int]:
    """Return the number and the rank of the slots that vLLM makes."""
    # The CPU build reads "no adapter" as the last slot, so one more stays zero.
    return low_rank.slots + 1, min(rank for rank in LORA_RANKS if rank >= low_rank.rank)


def _held_bytes(spec: EngineSpec, checkpoint: Checkpoint) -> int:
    """Return the size of the weights and the slots on all ranks together."""
    values = sum(tensor.size for tensor in checkpoint.specs.values())
    if spec.low_rank:
        factors = sum(sum(tensor.shape) for tensor in spec.layout)
        values += math.prod(_slot_sizes(spec.low_rank)) * factors
    return values * WIDTHS[spec.dtype]


def _check_build_takes_proposer(spec: EngineSpec, build: Build) -> None:
    speculation = spec.vllm.get("speculative_config")
    is_ours = isinstance(speculation, Mapping) and speculation.get("model") == PROPOSER
    if is_ours and not build.takes_proposer:
        raise UserError(
            "drafts need vLLM's V1 model runner, which VLLM_USE_V2_MODEL_RUNNER=1 turns off and "
            "vLLM 0.34 removed: remove vllm.speculative_config"
        )


def _check_build_has_slots(spec: EngineSpec, checkpoint: Checkpoint, on_cpu: bool) -> None:
    if on_cpu and any(".experts." in name for name in checkpoint.specs):
        raise UserError(
            "vLLM's CPU build cannot run a model with experts beside LoRA slots: "
            "unset strategy.rank, or set engine=transformers"
        )
    if not on_cpu and spec.dtype == "float32":
        raise UserError(
            "vLLM's LoRA kernels for GPUs do not take float32: "
            "set dtype to bfloat16 or float16, or engine=transformers"
        )
