"""The figures of `copes plan`: what `auto` needs, GRPO at the same bits, and the paper's table."""

import bisect
import logging
import math
import os
import re
from typing import Any

from copes.config.plan import DEFAULT_SLOTS
from copes.engines.server.options import serve_command
from copes.engines.server.settings import SERVER_POPULATION
from copes.errors import UserError
from copes.memory.auto import AutoRun
from copes.memory.cards import Card, parse_gpus
from copes.memory.parameters import ParameterCount, count_parameters
from copes.memory.quantised import PLAIN_BITS, QLORA_BITS
from copes.memory.sizes import (
    ADAMW_BYTES,
    BF16_BYTES,
    FP32_BYTES,
    GB,
    USABLE_SHARE,
    K,
    slot_bytes,
    solver_bytes,
)
from copes.memory.timing import step_seconds
from copes.weights.shape import Shape

PAPER_CONTEXT = 128 * K
# With --gpu, the members that fit and a step's time are also given for episodes of these lengths.
USUAL_CONTEXTS = (2 * K, 8 * K)
MAX_CONTEXT = 2**24

Figures = dict[str, Any]

log = logging.getLogger(__name__)


def make_plan(
    model: str,
    context: int | None,
    gpu: str | float | None = None,
    rank: int | None = None,
    slots: int = DEFAULT_SLOTS,
) -> Figures:
    """Return each method's memory and, for the GPUs that `gpu` names, what fits and how fast."""
    gpus, card = (0, None) if gpu is None else parse_gpus(str(gpu))
    count = count_parameters(model)
    limit = count.shape.get("max_position_embeddings")
    if context is None:
        context = min(PAPER_CONTEXT, limit or PAPER_CONTEXT)
    elif limit and context > limit:
        log.warning("%s takes at most %s tokens, and training stops there", model, f"{limit:,}")
    auto = AutoRun.on(count.base, rank)
    room = USABLE_SHARE * gpus * card.gb * GB if card else None
    plan = {
        "model": model,
        "context": context,
        "parameters": count.parameters,
        "weights_gb": _gb(count.stored_bytes),
        **_trained_parameters(auto),
        **_equal_precision_rows(count, auto, slots, context, room),
        **_paper_rows(count, auto, rank, slots, context, room),
    }
    if count.quantised:
        plan["quantisation"] = count.quantised.method
        plan["weights_are_estimated"] = count.quantised.is_estimate
    if card:
        plan |= {"gpu_gb": gpus * card.gb, **_capacity(count, auto, slots, context, gpus, card)}
    if served := min(context, plan.get("max_context", MAX_CONTEXT)):
        folder = (os.path.dirname(model) or ".") if os.path.isfile(model) else model
        in_server = max(min(slots, SERVER_POPULATION), 2)
        plan["serve_command"] = serve_command(
            *(folder, served, auto.adapter.lora_rank, in_server, auto.adapter.matrices),
            config=count.base.config,
        )
    return plan


def _trained_parameters(auto: AutoRun) -> Figures:
    adapter = auto.adapter
    figures: Figures = {
        "trained_parameters": sum(spec.size for spec in adapter.state_layout),
        "adapter": {"rank": adapter.lora_rank, "modules": list(adapter.matrices)},
    }
    if (layer := adapter.projection) is None:
        return figures | {"feedback_obstacle": auto.feedback_obstacle}
    return figures | {
        "feedback": {"rank": adapter.term_rank, "module": layer.module},
        "feedback_gb": _gb(auto.feedback_bytes),
        "feedback_host_gb": _gb(solver_bytes(layer.inputs, layer.outputs)),
    }


def _equal_precision_rows(
    count: ParameterCount, auto: AutoRun, slots: int, context: int, room: float | None
) -> Figures:
    """Return `auto` and LoRA GRPO on the weights as stored and, if those have 16 bits, in 4 bits.

    GRPO has gradient checkpointing, and each choice in its estimate is in its favour.
    """

    def row(weights: float, extra: float, episode: int) -> Figures:
        total = weights + extra + episode
        figures = {
            "bits": round(
                PLAIN_BITS - 8 * (BF16_BYTES * count.language - weights) / count.matrices, 1
            ),
            "gb": _gb(total),
            "fixed_gb": _gb(weights + extra),
            "gb_per_k_tokens": float(f"{episode / GB * K / context:.2g}"),
        }
        return figures if room is None else figures | {"fits": total <= room}

    ours = _overhead_bytes(auto, slots), count.episode_bytes(context)
    # Sampling and the backward pass take turns, so they can use the same memory.
    theirs = ADAMW_BYTES * count.lora, max(count.shape.checkpointed_bytes(context), ours[1])
    stored = count.served_bytes
    if count.quantised:
        return {"auto": row(stored, *ours), "qlora_grpo": row(stored, *theirs)}
    small = stored - (PLAIN_BITS - QLORA_BITS) / 8 * count.matrices
    return {
        "auto": row(stored, *ours),
        "checkpointed_grpo": row(stored, *theirs),
        "auto_4bit": row(small, *ours),
        "qlora_grpo": row(small, *theirs),
    }


def _overhead_bytes(auto: AutoRun, slots: int) -> int:
    """Return the bytes of token feedback and the slots, of which one stands for the base."""
    return auto.feedback_bytes + (slots + 1) * auto.slot_bytes


def _paper_rows(
    count: ParameterCount,
    auto: AutoRun,
    rank: int | None,
    slots: int,
    context: int,
    room: float | None,
) -> Figures:
    """Return the accounting of the paper's Supplementary B. With `rank`, ES has slots as well.

    ES trains an adapter on a quantised model. The paper's two GRPO methods cannot train one, so
    their figures are for the model that it was made from.
    """
    in_slots = (slots + 1) * slot_bytes(count.factors, rank) if rank else 0
    if count.quantised:
        rank, in_slots = auto.adapter.lora_rank, (slots + 1) * auto.slot_bytes
    fixed = {
        "es": count.stored_bytes + in_slots,
        "lora_grpo": FP32_BYTES * count.parameters + ADAMW_BYTES * count.lora,
        "full_grpo": ADAMW_BYTES * count.parameters,
    }
    cache = _cache_gb_per_k(count, context)
    per_k = dict.fromkeys(fixed, _backward_gb_per_k(count.shape)) | {"es": cache}
    totals = {method: fixed[method] + GB * per_k[method] * context / K for method in fixed}
    figures: Figures = {
        "lora_parameters": count.lora,
        **{f"{method}_gb": _gb(total) for method, total in totals.items()},
        "host_gb": 0.0 if count.quantised else _gb(BF16_BYTES * count.language),
        "fixed_gb": {method: _gb(size) for method, size in fixed.items()},
        "gb_per_k_tokens": per_k,
    }
    if rank:
        figures |= {"rank": rank, "slots": slots, "slots_gb": _gb(in_slots)}
    if room is not None:
        figures["fits"] = {method: total <= room for method, total in totals.items()}
    return figures


def _capacity(
    count: ParameterCount, auto: AutoRun, slots: int, context: int, gpus: int, card: Card
) -> Figures:
    """Return the longest episode of `auto` that fits, and by length its members and its time."""
    room = USABLE_SHARE * gpus * card.gb * GB - count.served_bytes - _overhead_bytes(auto, slots)
    longest = count.shape.get("max_position_embeddings") or MAX_CONTEXT
    lengths = sorted({context, *(each for each in USUAL_CONTEXTS if each <= longest)})
    members = {
        tokens: int(min(max(room // max(count.episode_bytes(tokens), 1), 0), slots))
        for tokens in lengths
    }
    seconds = {
        str(tokens): step_seconds(
            count,
            card,
            episodes=auto.episodes,
            read_tokens=tokens // 2,
            written_tokens=tokens - tokens // 2,
            batch=at_once,
            gpus=gpus,
        )
        for tokens, at_once in members.items()
        if at_once
    }
    return {
        "max_context": bisect.bisect(range(1, longest + 1), room, key=count.episode_bytes),
        "max_members": members[context],
        "members_by_context": {str(tokens): at_once for tokens, at_once in members.items()},
        "time_estimate": {
            "card": card.name,
            "bandwidth_gb_per_second": card.bandwidth,
            "episodes": auto.episodes,
            "steps": auto.config.steps,
            "step_seconds_by_context": {key: float(f"{each:.2g}") for key, each in seconds.items()},
        },
    }


def _cache_gb_per_k(count: ParameterCount, context: int) -> float:
    """Rounded up to thousandths, as the paper rounds against ES, or finer if that adds over 3%."""
    exact, scale = count.cache_bytes(context) * K / (context * GB), 1000
    while 0 < exact * scale < 30:
        scale *= 10
    return math.ceil(exact * scale) / scale


def _backward_gb_per_k(shape: Shape) -> float:
    """Rounded down to whole GB, or below 1 to one figure: the paper rounds in GRPO's favour."""
    exact = shape.backward_bytes(K) / GB
    scale = 10 ** max(0, -math.floor(math.log10(exact))) if exact else 1
    return float(math.floor(exact * scale) / scale)


def _gb(size: float) -> float:
    return round(size / GB, 2) if size >= GB / 10 else float(f"{size / GB:.2g}")


def parse_tokens(text: str) -> int:
    match = re.fullmatch(r"(\d{1,12}(?:\.\d+)?) ?([km]?)", re.sub("[,_]", "", text.strip().lower()))
    tokens = float(match[1]) * {"": 1, "k": K, "m": K * K}[match[2]] if match else 0
    if tokens < 1 or tokens % 1:
        raise UserError(f"--context {text!r:.40} is not a number of tokens: write 131072 or 128K")
    return int(tokens)
