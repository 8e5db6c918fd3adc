"""Whether a run will fit this machine, said before an engine spends minutes finding out."""

import math

from copes.config.plan import RunPlan
from copes.config.schema import Config
from copes.memory import machine
from copes.memory.parameters import count_parameters
from copes.memory.sizes import (
    ADAMW_BYTES,
    FP32_BYTES,
    GB,
    USABLE_SHARE,
    factor_count,
    feedback_bytes,
    slot_bytes,
)
from copes.utils.hardware import Gpu, gpus_for
from copes.weights.layout import Layout
from copes.weights.tensor_file import WIDTHS, byte_size
from copes.weights.trained import takes_low_rank, trained_layout


def memory_report(plan: RunPlan) -> tuple[str, list[str]]:
    """Return a line on the least that a replica needs, and warnings if this machine lacks it."""
    config, checkpoint, layout = plan.config, plan.base, plan.engine.layout
    if plan.engine.server:
        return "the server holds the model, and the trainer only the adapter", []
    value_bytes = WIDTHS[plan.engine.dtype]
    trains_all = not (config.weights.include or config.weights.exclude or plan.engine.slots)
    model: Layout
    if checkpoint.quantisation:
        model, parameters = (), 0
        state = sum(map(byte_size, checkpoint.specs.values()))
        if plan.engine.engine == "transformers":  # It unpacks the weights.
            state = value_bytes * count_parameters(str(checkpoint.folder)).language
    else:
        model = layout if trains_all else trained_layout(checkpoint)
        parameters = _size(model)
        state = value_bytes * parameters
    context = checkpoint.context_within(config.context_length)
    cache = checkpoint.shape.cache_bytes(context, value_bytes)
    held, base, smaller = "weights", 0, "use a smaller model"
    if config.method != "grpo":
        base = sum(map(byte_size, layout))  # A replica's ranks share it.
        smaller = "raise tensor_parallel, or use a smaller model"
    else:
        # Beside the engine's copy: the one that trains, and the reference for KL.
        fp32_copies = 2 if config.grpo.kl and not config.grpo.lora else 1
        state += fp32_copies * FP32_BYTES * parameters
        if not config.grpo.lora:
            state += (ADAMW_BYTES - FP32_BYTES) * _size(layout)
            held, smaller = "weights and optimiser", "set grpo.lora=true or method=es"
    if spec := plan.engine.feedback:
        sizes = spec.projection.inputs, spec.projection.outputs
        state += feedback_bytes(*sizes, spec.rank, value_bytes)
        held = "weights and token feedback"
    slots = _slot_bytes(plan, model)
    summary = (
        f"a replica needs {_gb(state)} for {held}"
        + (f", {_gb(slots)} for the members' slots" if slots else "")
        + f" and {_gb(cache)} for an episode of "
        f"{context:,} tokens" + (f", and {_gb(base)} of host memory for the base" if base else "")
    )
    if config.cluster.address is not None:
        return summary, []  # The replicas are on other machines.
    gpus = gpus_for(config.device, math.ceil(config.gpus_per_replica * config.replicas))
    warnings = []
    room = _gpu_room(config, gpus) if gpus else math.inf
    if state + cache + slots > room:
        fix = smaller if state >= room else "lower context_length"
        if state + cache < room:
            fix = _fewer_slots(plan, slots, room - state - cache)
        warnings.append(
            f"this will not fit: a replica needs {_gb(state + cache + slots)} of GPU memory, "
            f"and can have {_gb(room)}: {fix}"
        )
    needed = config.replicas * (base if gpus else base + state + slots)
    there = machine.host_bytes()
    if needed > there:
        fix = "lower replicas" if config.replicas > 1 else "use a smaller model"
        if not gpus and (spare := there / config.replicas - base - state) > 0:
            fix = _fewer_slots(plan, slots, spare)
        warnings.append(
            f"this will not fit: it needs {_gb(needed)} of host memory, "
            f"and there is {_gb(there)}: {fix}"
        )
    return summary, warnings


def with_fitting_slots(plan: RunPlan) -> RunPlan:
    """Halve the slots that no key has set until they fit. The members then take turns in them."""
    if not plan.member_slots or plan.config.speed.member_slots:
        return plan
    fitted = plan
    while memory_report(fitted)[1]:
        if fitted.member_slots == 1:
            return plan  # The slots are not the cause.
        fitted = plan.with_member_slots(fitted.member_slots // 2)
    return fitted


def _slot_bytes(plan: RunPlan, model: Layout) -> int:
    engine, slots = plan.engine, plan.engine.slots
    if slots is None:
        return 0
    shapes = list(engine.trainable.matrices.values())
    if engine.engine == "vllm" and engine.layout:
        # This is an upper bound: vLLM gives slots to every layer of a kind that trains.
        shapes = [each.shape for each in model if takes_low_rank(each.name, each.shape)]
    each = slot_bytes(factor_count(shapes), slots.lora_rank, engine.engine, WIDTHS[engine.dtype])
    return (slots.count + 1) * each


def _fewer_slots(plan: RunPlan, size: int, room: float) -> str:
    fitting = int(room / size * (plan.member_slots + 1)) - 1
    if fitting > 0:
        return f"set speed.member_slots = {fitting}"
    return f"lower {'adapter' if plan.config.adapter.rank else 'strategy'}.rank"


def _gpu_room(config: Config, gpus: list[Gpu]) -> float:
    free = min(math.inf if gpu.free_bytes is None else gpu.free_bytes for gpu in gpus)
    return USABLE_SHARE * free * config.gpus_per_replica


def _size(layout: Layout) -> int:
    return sum(spec.size for spec in layout)


def _gb(size: float) -> str:
    return f"{size / GB:.2f} GB" if size >= GB / 10 else f"{size / 2**20:.1f} MB"
