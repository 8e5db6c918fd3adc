"""The accounting of the paper's Supplementary B, for any model. As there, a GB is 2^30 bytes."""

import logging
import math
import re
from typing import Any

from copes.config.plan import DEFAULT_SLOTS
from copes.errors import UserError
from copes.memory.skeleton import LORA_RANK, count_parameters
from copes.memory.slots import slot_bytes
from copes.weights.shape import Shape

GB = 2**30
K = 1024
PAPER_CONTEXT = 128 * K
# The rest of a GPU goes to the driver, the kernels' workspace and a forward pass.
USABLE_SHARE = 0.9

BF16_BYTES = 2
FP32_BYTES = 4
ADAMW_BYTES = 16
"""For a trained parameter: its weight, its gradient and two moments, in fp32."""

_METHODS = {"es": "CoPES or ES", "lora_grpo": "LoRA GRPO", "full_grpo": "full GRPO"}

log = logging.getLogger(__name__)


def make_plan(
    model: str,
    context: int | None,
    gpu_gb: float | None = None,
    rank: int | None = None,
    slots: int = DEFAULT_SLOTS,
) -> dict[str, Any]:
    """Return each method's memory. With `rank`, CoPES's includes vLLM's slots for its members."""
    count = count_parameters(model)
    limit = count.shape.get("max_position_embeddings")
    if context is None:
        context = min(PAPER_CONTEXT, limit or PAPER_CONTEXT)
    elif limit and context > limit:
        log.warning("%s takes at most %s tokens, and training stops there", model, f"{limit:,}")
    backward = _backward_gb_per_k(count.shape)
    in_slots = slot_bytes(count.factors, rank, slots, "vllm", BF16_BYTES) if rank else 0
    fixed = {
        "es": (BF16_BYTES * count.parameters + in_slots) / GB,
        "lora_grpo": (FP32_BYTES * count.parameters + ADAMW_BYTES * count.lora) / GB,
        "full_grpo": ADAMW_BYTES * count.parameters / GB,
    }
    per_k = dict.fromkeys(fixed, backward) | {"es": _cache_gb_per_k(count.shape, context)}
    totals = {method: fixed[method] + per_k[method] * context / K for method in fixed}
    plan = {
        "model": model,
        "context": context,
        "parameters": count.parameters,
        "trained_parameters": count.trained,
        "lora_parameters": count.lora,
        **{f"{method}_gb": _rounded(total) for method, total in totals.items()},
        "host_gb": _rounded(BF16_BYTES * count.trained / GB),
        "fixed_gb": {method: _rounded(size) for method, size in fixed.items()},
        "gb_per_k_tokens": per_k,
    }
    if rank:
        plan |= {"rank": rank, "slots": slots, "slots_gb": _rounded(in_slots / GB)}
    if gpu_gb is not None:
        fits = {method: total <= USABLE_SHARE * gpu_gb for method, total in totals.items()}
        plan |= {"gpu_gb": gpu_gb, "fits": fits}
    return plan


def _cache_gb_per_k(shape: Shape, context: int) -> float:
    """Rounded up to thousandths: the paper rounds against ES."""
    return math.ceil(1000 * shape.cache_bytes(context) * K / (context * GB)) / 1000


def _backward_gb_per_k(shape: Shape) -> float:
    """Rounded down to whole GB, or below 1 to one figure: the paper rounds in GRPO's favour."""
    exact = shape.backward_bytes(K) / GB
    scale = 10 ** max(0, -math.floor(math.log10(exact))) if exact else 1
    return float(math.floor(exact * scale) / scale)


def _rounded(size: float) -> float:
    return round(size, 2) if size >= 0.1 else float(f"{size:.2g}")


def describe(plan: dict[str, Any]) -> str:
    gpu = f"  in {plan['gpu_gb']:g} GB" if "fits" in plan else ""
    lines = [
        f"{plan['model']}: {plan['parameters']:,} parameters, of which "
        f"{plan['trained_parameters']:,} train",
        f"LoRA of rank {LORA_RANK}: {plan['lora_parameters']:,} parameters",
        "",
        f"{'GPU memory, GB':<14}{'fixed':>9}{'a K tokens':>12}"
        + f"{plan['context']:,} tokens".rjust(18)
        + gpu,
    ]
    for method, name in _METHODS.items():
        verdict = ("  fits" if plan["fits"][method] else "  does not fit") if gpu else ""
        lines.append(
            f"{name:<14}{plan['fixed_gb'][method]:>9.2f}{plan['gb_per_k_tokens'][method]:>12g}"
            f"{plan[f'{method}_gb']:>18.2f}{verdict}"
        )
    lines.append("")
    if "rank" in plan:
        lines.append(
            f"CoPES's fixed memory includes {plan['slots_gb']:g} GB for {plan['slots']} slots "
            f"of rank {plan['rank']}."
        )
    lines += [
        f"Host memory: {plan['host_gb']:.2f} GB a replica, for the base that its ranks share.",
        "The figures are for one episode, and for GRPO without checkpointing or offloading.",
    ]
    return "\n".join(lines)


def parse_tokens(text: str) -> int:
    match = re.fullmatch(r"(\d{1,12}(?:\.\d+)?) ?([km]?)", re.sub("[,_]", "", text.strip().lower()))
    tokens = float(match[1]) * {"": 1, "k": K, "m": K * K}[match[2]] if match else 0
    if tokens < 1 or tokens % 1:
        raise UserError(f"--context {text!r:.40} is not a number of tokens: write 131072 or 128K")
    return int(tokens)


def parse_gpus(text: str) -> float:
    """Their memory together, in GB."""
    pattern = r"(?:(\d{1,6}) ?[x×*] ?)?(\d{1,3}(?:\.\d+)?) ?(?:g|gb|gib)?"
    match = re.fullmatch(pattern, text.strip().lower())
    size = int(match[1] or 1) * float(match[2]) if match else 0
    if not size:
        raise UserError(f"--gpu {text!r:.40} is not a GPU's memory in GB: write 24, or 4x48")
    return size
