"""The defaults of vLLM's arguments that depend on its build: for the CPU, or for a GPU."""

from typing import Any

from copes.engines.drafts import LONGEST_DRAFT
from copes.engines.spec import EngineSpec
from copes.engines.vllm.build import PROPOSER_METHOD, Build
from copes.weights.checkpoint import Checkpoint
from copes.weights.shape import Shape
from copes.weights.tensor_file import WIDTHS

PROPOSER = "copes.engines.vllm.proposer.Proposer"
GIB = 1 << 30

# Only whole blocks are shared, and the CPU build's own are 128 tokens long.
CPU_BLOCK_TOKENS = 32
CPU_CACHE_TOKENS = 16384
# Low-rank members share no prefix.
CPU_CACHE_TOKENS_A_SLOT = 512
CPU_CACHE_LEAST_BYTES = 1 << 27
GPU_SHARE = 0.92
# An estimate of what activations and CUDA graphs take from the cache.
GPU_RESERVE_BYTES = 3 * GIB
GPU_LEAST_SEQUENCES = 8
DATA_CENTRE_BLACKWELL = range(100, 110)

# vLLM's own defaults.
SEQUENCES = 256
LARGE_GPU_SEQUENCES = 1024
LARGE_GPU_BYTES = 70 * GIB
CPU_PASS_TOKENS = 4096


def cpu_defaults(spec: EngineSpec, checkpoint: Checkpoint, build: Build) -> dict[str, Any]:
    """Return the defaults for the CPU build."""
    # Compiling takes minutes, and freezes the weights into the compiled code.
    defaults: dict[str, Any] = {"enforce_eager": True, "block_size": CPU_BLOCK_TOKENS}
    # Left alone, the CPU build claims nearly all the machine's memory for its cache.
    if "gpu_memory_utilization" not in spec.vllm:
        for_slots = CPU_CACHE_TOKENS_A_SLOT * spec.low_rank.slots if spec.low_rank else 0
        tokens = max(CPU_CACHE_TOKENS, for_slots) + spec.context_length
        wanted = checkpoint.shape.full_cache_bytes(tokens, WIDTHS[spec.dtype])
        share = min(wanted, build.memory // 3) // spec.ranks
        defaults["kv_cache_memory_bytes"] = max(CPU_CACHE_LEAST_BYTES, share)
    # On a GPU a custom proposer costs vLLM's asynchronous scheduling, and with recurrent layers
    # each drafted token holds a state of its own.
    attention_only = set(checkpoint.setting("layer_types") or ()) <= {"full_attention"}
    one_stage = spec.ranks == spec.tensor_parallel
    if spec.drafts and build.takes_proposer and attention_only and one_stage:
        defaults |= _draft_defaults(spec)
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
    if total and (state := _state_bytes(shape, WIDTHS[spec.dtype])):
        # vLLM does not start with more sequences than its cache has blocks for their states.
        usable = _number(spec, "gpu_memory_utilization", GPU_SHARE) * total - GPU_RESERVE_BYTES
        cache = _number(spec, "kv_cache_memory_bytes", usable - held / spec.ranks)
        # A sequence holds two states while it crosses into a new block.
        fitting = max(GPU_LEAST_SEQUENCES, int(cache * spec.ranks / (2 * state)))
        most = LARGE_GPU_SEQUENCES if total >= LARGE_GPU_BYTES else SEQUENCES
        defaults["max_num_seqs"] = min(fitting, most)
    return defaults


def _without_flashinfer(spec: EngineSpec, shape: Shape, build: Build) -> dict[str, Any]:
    """Return Triton's kernels for the layers where vLLM takes FlashInfer's, usable or not."""
    defaults = {}
    additional = spec.vllm.get("additional_config", {})
    if shape.get("linear_key_head_dim") and "gdn_prefill_backend" not in additional:
        defaults["gdn_prefill_backend"] = "triton"
    if build.capability in DATA_CENTRE_BLACKWELL and "attention_config" not in spec.vllm:
        defaults["attention_backend"] = "TRITON_MLA" if shape.get("kv_lora_rank") else "TRITON_ATTN"
    return defaults


def _state_bytes(shape: Shape, bytes_a_value: int) -> int:
    """Return the size of one sequence's states in Qwen's linear-attention layers, or 0."""
    sizes = ("num_value_heads", "value_head_dim", "num_key_heads", "key_head_dim")
    heads, value, key_heads, key = (shape.get(f"linear_{name}") or 0 for name in sizes)
    if kinds := shape.get("layer_types"):
        layers = kinds.count("linear_attention")
    else:
        layers = shape.layers - shape.layers // (shape.get("full_attention_interval") or 1)
    window = (shape.get("linear_conv_kernel_dim") or 4) - 1
    convolved = window * (2 * key_heads * key + heads * value)
    return int(layers * (heads * value * key * WIDTHS["float32"] + convolved * bytes_a_value))


def _draft_defaults(spec: EngineSpec) -> dict[str, Any]:
    proposer = {"method": PROPOSER_METHOD, "model": PROPOSER}
    defaults = {"speculative_config": proposer | {"num_speculative_tokens": LONGEST_DRAFT}}
    if not spec.low_rank:
        return defaults
    # Beside LoRA, vLLM starts only if a pass has room for every sequence's longest draft.
    sequences = _number(spec, "max_num_seqs", SEQUENCES)
    needed = sequences * (LONGEST_DRAFT + 1)
    tokens = _number(spec, "max_num_batched_tokens", max(needed, CPU_PASS_TOKENS))
    limits = {"max_num_seqs": sequences, "max_num_batched_tokens": tokens}
    return defaults | limits if tokens >= needed else {}


def _number(spec: EngineSpec, name: str, default: float) -> float:
    """Return the user's value of an argument. vLLM explains one that is no number."""
    value = spec.vllm.get(name)
    return value if isinstance(value, int | float) else default
