"""vLLM's engine arguments: those that training needs, the defaults for a build, and the user's."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from copes.engines.protocol import EngineSpec, Lora, SlotSpec
from copes.engines.tokenizer import tokenizer_folder
from copes.errors import UserError
from copes.kernels.devices import workspace_bytes
from copes.utils.imports import release, require
from copes.weights.checkpoint import Checkpoint
from copes.weights.shape import Shape
from copes.weights.tensor_file import WIDTHS, byte_size
from copes.weights.trained import depth_of

GIB = 1 << 30

# Only whole blocks are shared, and the CPU build's own are 128 tokens long.
CPU_BLOCK_TOKENS = 32
CPU_CACHE_TOKENS = 16384
# Each member has blocks of its own, for the whole prompt unless that is shared.
CPU_CACHE_TOKENS_PER_SLOT = 512
MIN_CPU_CACHE_BYTES = 1 << 27
GPU_SHARE = 0.92
# An estimate of what activations and CUDA graphs take from the cache.
GPU_RESERVE_BYTES = 3 * GIB
MIN_GPU_SEQUENCES = 8
DATA_CENTRE_BLACKWELL = range(100, 110)

# vLLM's own defaults.
SEQUENCES = 256
LARGE_GPU_SEQUENCES = 1024
LARGE_GPU_BYTES = 70 * GIB

LOAD_FORMAT, FROZEN_LOAD_FORMAT = "copes", "copes-frozen"
# These come with loaders of their own.
_OWN_LOADERS = ("bitsandbytes", "gguf")
# The key of `additional_config` that lists the depths at which an adapter has layers.
DEPTHS_KEY = "copes_depths"
# The key of `additional_config` that chooses how weights reach vLLM.
WEIGHT_SYNC_KEY = "copes_weights"
WEIGHT_SYNC_MODES = ("auto", "reload")
# The key of `additional_config` that chooses the kernel for the members' terms.
KERNEL_KEY = "copes_lora_kernel"
KERNELS = ("auto", "vllm")
# The keys of `additional_config` by which the loader learns how many bytes of the GPU to hold back
# from vLLM's cache, whether a copy of the base is among them, and else how many are the stash's.
RESERVED_KEY, RESIDENT_KEY, STASH_KEY = "copes_reserved_bytes", "copes_resident", "copes_stash"
# The key of `additional_config` that describes token feedback's projection. vLLM keys its cache of
# compiled graphs on that table.
FEEDBACK_KEY = "copes_feedback"
HOPPER = (9, 0)

_RESERVED_ARGUMENTS = {
    "model": "set model instead",
    "tokenizer": "put the tokenizer beside the model",
    "dtype": "set dtype instead",
    "max_model_len": "set context_length instead",
    "tensor_parallel_size": "set tensor_parallel instead",
    "data_parallel_size": "set replicas instead",
    "enable_prefix_caching": "set speed.prefix_cache instead",
    "worker_extension_cls": "the trainer's extension writes the weights, so remove it",
    "skip_tokenizer_init": "stop strings need the tokenizer, so remove it",
}
_RESERVED_FOR_WEIGHTS = {
    "quantization": "a quantised model's weights cannot be trained, so set adapter.rank=1",
    "quantization_config": "a quantised model's weights cannot be trained, so set adapter.rank=1",
    "load_format": "the trainer's loader traces the weights, so remove it",
}
_RESERVED_FOR_SLOTS = {
    "enable_lora": "members in slots turn it on, so remove it",
    "max_loras": "set speed.member_slots instead",
    "max_cpu_loras": "set speed.member_slots instead",
    "max_lora_rank": "set adapter.rank or strategy.rank instead",
    "lora_dtype": "set dtype instead",
    "lora_target_modules": "set weights.include instead",
    "fully_sharded_loras": "members are written in vLLM's default sharding, so remove it",
}
# The only sizes in which vLLM makes its slots. A rank between two is padded with zeros.
LORA_RANKS = (1, 8, 16, 32, 64, 128, 256, 320, 512)


@dataclass(frozen=True)
class Build:
    on_cpu: bool
    memory: int
    """The machine's free bytes for the CPU build, and else a GPU's whole size, or 0 if unknown."""
    capability: int = 0
    """The GPU's compute capability, such as 89."""
    has_flashinfer: bool = True
    """False if FlashInfer would have to compile its kernels, and there is no CUDA toolkit."""


def installed_build() -> Build:
    """Ask vLLM, which this imports."""
    from vllm.platforms import current_platform
    from vllm.utils.flashinfer import has_flashinfer

    if current_platform.is_cpu():
        return Build(True, require("psutil", "vllm").virtual_memory().available)
    try:
        memory = current_platform.get_device_total_memory()
        capability = current_platform.get_device_capability().to_int()
    except Exception:  # With no usable GPU, vLLM's own start-up says what is wrong.
        memory = capability = 0
    return Build(False, memory, capability, has_flashinfer())


def cpu_defaults(spec: EngineSpec, checkpoint: Checkpoint, build: Build) -> dict[str, Any]:
    """Return the defaults for the CPU build."""
    # Compiling takes minutes, and freezes the weights into the compiled code.
    defaults: dict[str, Any] = {"enforce_eager": True, "block_size": CPU_BLOCK_TOKENS}
    # Left alone, the CPU build claims nearly all the machine's memory for its cache.
    if "gpu_memory_utilization" not in spec.vllm:
        for_slots = CPU_CACHE_TOKENS_PER_SLOT * spec.slots.count if spec.slots else 0
        tokens = max(CPU_CACHE_TOKENS, for_slots) + spec.context_length
        wanted = checkpoint.shape.full_cache_bytes(tokens, WIDTHS[spec.dtype])
        share = min(wanted, build.memory // 3) // spec.ranks
        defaults["kv_cache_memory_bytes"] = max(MIN_CPU_CACHE_BYTES, share)
    return defaults


def gpu_defaults(spec: EngineSpec, shape: Shape, held: int, build: Build) -> dict[str, Any]:
    """Return the defaults for GPUs that share `held` bytes of weights."""
    total = build.memory
    # Left alone, vLLM 0.35 fills the GPU, and the probes and the update find no room.
    defaults: dict[str, Any] = {"gpu_memory_utilization": GPU_SHARE}
    if not build.has_flashinfer:
        defaults |= _without_flashinfer(spec, shape, build)
    if any(".experts." in tensor.name for tensor in spec.layout):
        # FlashInfer's kernels reorder the experts, so that each member would need a reload.
        defaults["moe_backend"] = "triton"
    if total and (state := state_bytes(shape, WIDTHS[spec.dtype])):
        # vLLM does not start with more sequences than its cache has blocks for their states.
        cache = _user_value(spec, "kv_cache_memory_bytes", _free_bytes(spec, held, build))
        # A sequence holds two states while it crosses into a new block.
        fitting = max(MIN_GPU_SEQUENCES, int(cache * spec.ranks / (2 * state)))
        most = LARGE_GPU_SEQUENCES if total >= LARGE_GPU_BYTES else SEQUENCES
        defaults["max_num_seqs"] = min(fitting, most)
    return defaults


def _free_bytes(spec: EngineSpec, held: int, build: Build) -> float:
    """Return an estimate of what each GPU has for a cache, when all hold `held` bytes together."""
    usable = (
        _user_value(spec, "gpu_memory_utilization", GPU_SHARE) * build.memory - GPU_RESERVE_BYTES
    )
    return usable - held / spec.ranks


def _reservation(spec: EngineSpec, shape: Shape, held: int, build: Build) -> dict[str, int]:
    """Return the keys that set GPU memory aside for updates, and for what fits of the base."""
    free = _free_bytes(spec, held, build) - _user_value(spec, "kv_cache_memory_bytes", 0)
    width = WIDTHS[spec.dtype]
    context = shape.full_cache_bytes(spec.context_length, width)
    if state := state_bytes(shape, width):  # Most of such a model's layers cache no keys.
        context = shape.cache_bytes(spec.context_length, width) + 2 * state
    is_in_place = not wants_reload(spec.vllm.get("additional_config", {}))
    is_resident = is_in_place and spec.keeps_base_resident(free, context)
    stash = is_in_place * spec.stash_bytes(free, context)
    reserved = workspace_bytes(spec.base_bytes) + is_resident * spec.base_bytes + stash
    return {RESERVED_KEY: reserved, RESIDENT_KEY: is_resident, STASH_KEY: stash}


def _without_flashinfer(spec: EngineSpec, shape: Shape, build: Build) -> dict[str, Any]:
    """Return Triton's kernels for the layers where vLLM takes FlashInfer's, usable or not."""
    defaults = {}
    additional = spec.vllm.get("additional_config", {})
    if shape.get("linear_key_head_dim") and "gdn_prefill_backend" not in additional:
        defaults["gdn_prefill_backend"] = "triton"
    if build.capability in DATA_CENTRE_BLACKWELL and "attention_config" not in spec.vllm:
        defaults["attention_backend"] = "TRITON_MLA" if shape.get("kv_lora_rank") else "TRITON_ATTN"
    return defaults


def state_bytes(shape: Shape, bytes_per_value: int) -> int:
    """Return the size of one sequence's states in Qwen's linear-attention layers, or 0."""
    sizes = ("num_value_heads", "value_head_dim", "num_key_heads", "key_head_dim")
    heads, value, key_heads, key = (shape.get(f"linear_{name}") or 0 for name in sizes)
    if kinds := shape.get("layer_types"):
        layers = kinds.count("linear_attention")
    else:
        layers = shape.layers - shape.layers // (shape.get("full_attention_interval") or 1)
    window = (shape.get("linear_conv_kernel_dim") or 4) - 1
    convolved = window * (2 * key_heads * key + heads * value)
    return int(layers * (heads * value * key * WIDTHS["float32"] + convolved * bytes_per_value))


def _user_value(spec: EngineSpec, name: str, default: float) -> float:
    """Return the user's value of an argument. vLLM explains one that is no number."""
    value = spec.vllm.get(name)
    return value if isinstance(value, int | float) else default


def check_user_arguments(spec: EngineSpec) -> None:
    """Refuse what can be refused without importing vLLM."""
    arguments = spec.vllm
    reserved = _RESERVED_ARGUMENTS | (_RESERVED_FOR_WEIGHTS if spec.layout else {})
    for name in arguments:
        if name in reserved:
            raise UserError(f"vllm.{name} cannot be set: {reserved[name]}")
    additional = arguments.get("additional_config", {})
    for key, choices in (WEIGHT_SYNC_KEY, WEIGHT_SYNC_MODES), (KERNEL_KEY, KERNELS):
        if not isinstance(additional, Mapping) or additional.get(key, "auto") not in choices:
            raise UserError(
                f"vllm.additional_config is {additional!r}: "
                f"use a table in which {key}, if set, is {' or '.join(choices)}"
            )
    if spec.slots:
        _check_slots(spec.slots, arguments)


def _check_slots(slots: SlotSpec, arguments: Mapping[str, Any]) -> None:
    """Refuse slots that no build of vLLM has, and the arguments that would change ours."""
    if slots.lora_rank > LORA_RANKS[-1]:
        raise UserError(
            f"vLLM has no slots of rank {slots.lora_rank}: "
            f"set strategy.rank to {LORA_RANKS[-1]} or less, or engine=transformers"
        )
    for name in arguments:
        if name in _RESERVED_FOR_SLOTS:
            fix = _RESERVED_FOR_SLOTS[name]
            raise UserError(f"vllm.{name} cannot be set with an adapter or strategy.rank: {fix}")


def lora_target(tensor: str) -> str:
    """Return LoRA's name for a matrix's kind of layer: `q_proj` for `layers.0.q_proj.weight`."""
    return tensor.removesuffix(".weight").rpartition(".")[2]


def padded_rank(lora_rank: int) -> int:
    """Return the rank of the slots in which vLLM holds an adapter of this rank."""
    return min(listed for listed in LORA_RANKS if listed >= lora_rank)


def miscompiles_lora(version: str, capability: tuple[int, int] | None, lora_rank: int) -> bool:
    """Return whether vLLM's own LoRA kernels may be wrong, as in its issues 48590 and 52568."""
    return capability == HOPPER and lora_rank > 1 and release(version) < (0, 33)


def lora_id(lora: Lora | None) -> int:
    """Return vLLM's number for a slot's adapter, which is 0 for none."""
    return 0 if lora is None else lora.slot + 1


def wants_reload(additional_config: Mapping[str, Any]) -> bool:
    return bool(additional_config.get(WEIGHT_SYNC_KEY) == "reload")


def engine_arguments(spec: EngineSpec, build: Build) -> dict[str, Any]:
    """Return the keywords of vLLM's `EngineArgs`."""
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
    additional = dict(spec.vllm.get("additional_config", {}))
    if build.on_cpu:
        defaults |= cpu_defaults(spec, checkpoint, build)
    else:
        held = _held_bytes(spec, checkpoint)
        if spec.layout:
            additional |= _reservation(spec, checkpoint.shape, held, build)
            held += additional[RESERVED_KEY] * spec.ranks
        defaults |= gpu_defaults(spec, checkpoint.shape, held, build)
    required = {
        "model": str(checkpoint.folder),
        "dtype": spec.dtype,
        "max_model_len": spec.context_length,
        "tensor_parallel_size": spec.tensor_parallel,
        "worker_extension_cls": "copes.engines.vllm.worker.Extension",
        "enable_prefix_caching": spec.prefix_cache,
    }
    if (tokenizer := tokenizer_folder(spec)) != spec.model:
        required["tokenizer"] = tokenizer
    if spec.layout:
        required["load_format"] = LOAD_FORMAT
    elif spec.slots and checkpoint.quantisation not in _OWN_LOADERS:
        defaults["load_format"] = FROZEN_LOAD_FORMAT
        additional[DEPTHS_KEY] = sorted({depth_of(name) or 0 for name in spec.trainable.matrices})
    if spec.feedback:
        layer = spec.feedback.projection
        shape = [layer.outputs, layer.inputs]
        additional[FEEDBACK_KEY] = {
            "module": layer.module,
            "shape": shape,
            "rank": spec.feedback.rank,
        }
    if additional:
        required["additional_config"] = additional
    if spec.slots:
        _check_build_has_slots(spec, checkpoint, build.on_cpu)
        slots, lora_rank = _slot_sizes(spec.slots)
        # By default the embeddings, the head and the experts would get slots as well.
        targets = sorted({lora_target(name) for name in spec.trainable.matrices})
        required |= {
            "enable_lora": True,
            "max_loras": slots,
            "max_lora_rank": lora_rank,
            "lora_target_modules": targets,
        }
    return defaults | dict(spec.vllm) | required


def _slot_sizes(slots: SlotSpec) -> tuple[int, int]:
    """Return the number and the rank of the slots that vLLM makes."""
    # The CPU build reads "no adapter" as the last slot, so one more stays zero.
    return slots.count + 1, padded_rank(slots.lora_rank)


def _held_bytes(spec: EngineSpec, checkpoint: Checkpoint) -> int:
    """Return the size of the weights and the slots on all ranks together."""
    held = sum(tensor.size for tensor in checkpoint.specs.values()) * WIDTHS[spec.dtype]
    if checkpoint.quantisation:
        held = sum(map(byte_size, checkpoint.specs.values()))
    if spec.slots:
        factors = sum(map(sum, spec.trainable.matrices.values()))
        held += math.prod(_slot_sizes(spec.slots)) * factors * WIDTHS[spec.dtype]
    return held


def _check_build_has_slots(spec: EngineSpec, checkpoint: Checkpoint, on_cpu: bool) -> None:
    if on_cpu and any(".experts." in name for name in checkpoint.specs):
        raise UserError(
            "vLLM's CPU build cannot run a model with experts beside LoRA slots: "
            "set engine=transformers"
        )
    if not on_cpu and spec.dtype == "float32":
        raise UserError(
            "vLLM's LoRA kernels for GPUs do not take float32: "
            "set dtype to bfloat16 or float16, or engine=transformers"
        )
