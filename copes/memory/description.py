"""The text that `copes plan` prints for a plan's figures."""

import textwrap
from collections.abc import Iterator

from copes.memory.accounting import Figures
from copes.memory.parameters import LORA_RANK
from copes.weights.trained import depth_of

_EQUAL_PRECISION_ROWS = {
    "auto": "auto",
    "checkpointed_grpo": "LoRA GRPO",
    "auto_4bit": "auto",
    "qlora_grpo": "QLoRA GRPO",
}
_PAPER_ROWS = {"es": "CoPES or ES", "lora_grpo": "LoRA GRPO", "full_grpo": "full GRPO"}
_WIDTH = 100


def describe(plan: Figures) -> str:
    paragraphs = [
        _wrapped(_training_summary(plan)),
        "\n".join(_memory_table(plan)),
        _wrapped(_notes(plan)),
        "\n".join(_capacity_table(plan)),
    ]
    if command := plan.get("serve_command"):
        paragraphs.append(f"To train through a server (docs/engines.md), start it with:\n{command}")
    return "\n\n".join(paragraphs)


def describe_duration(seconds: float) -> str:
    """Return a rough duration, such as `40 minutes` or `3.5 days`."""
    units = ("days", 86400), ("hours", 3600), ("minutes", 60)
    unit, size = next((each for each in units if seconds >= 2 * each[1]), ("seconds", 1))
    return f"{float(f'{seconds / size:.2g}'):,g} {unit}"


def _wrapped(sentences: Iterator[str]) -> str:
    wrapper = textwrap.TextWrapper(_WIDTH, break_long_words=False, break_on_hyphens=False)
    return "\n".join(map(wrapper.fill, sentences))


def _training_summary(plan: Figures) -> Iterator[str]:
    yield (
        f"{plan['model']}: {plan['parameters']:,} parameters, which stay frozen. "
        f"auto trains {plan['trained_parameters']:,} in an adapter."
    )
    modules = plan["adapter"]["modules"]
    kinds = dict.fromkeys(module.rpartition(".")[2] for module in modules)
    depths = [depth_of(module) or 0 for module in modules]
    yield (
        f"Evolution trains {', '.join(kinds)} of layers {min(depths)} to {max(depths)} at rank "
        f"{plan['adapter']['rank']}."
    )
    if feedback := plan.get("feedback"):
        module = feedback["module"]
        yield (
            f"Token feedback trains {module.rpartition('.')[2]} of layer {depth_of(module)} at "
            f"rank {feedback['rank']}."
        )
    else:
        yield f"Token feedback is off, since {plan['feedback_obstacle']}."


def _memory_table(plan: Figures) -> Iterator[str]:
    def line(name: str, fixed: float, per_k: float, total: float, fits: bool | None) -> str:
        verdict = "" if fits is None else "  fits" if fits else "  does not fit"
        return f"{name:<24}{fixed:>9.2f}{per_k:>12g}{total:>18.2f}{verdict}"

    length = f"{plan['context']:,} tokens"
    gpu = f"  in {plan['gpu_gb']:g} GB" if "gpu_gb" in plan else ""
    yield f"{'GPU memory, GB':<24}{'fixed':>9}{'a K tokens':>12}{length:>18}{gpu}"
    for key, name in _EQUAL_PRECISION_ROWS.items():
        if row := plan.get(key):
            sizes = row["fixed_gb"], row["gb_per_k_tokens"], row["gb"]
            yield line(f"{name}, {row['bits']:.0f} bits", *sizes, row.get("fits"))
    yield "As the paper counts them:"
    for key, name in _PAPER_ROWS.items():
        sizes = plan["fixed_gb"][key], plan["gb_per_k_tokens"][key], plan[f"{key}_gb"]
        yield line(name, *sizes, plan.get("fits", {}).get(key))


def _notes(plan: Figures) -> Iterator[str]:
    yield (
        f"The figures are for one episode. Those for GRPO with a LoRA of rank {LORA_RANK} are "
        "estimates, with gradient checkpointing. The paper counts GRPO unquantised, and without "
        "checkpointing."
    )
    if "quantisation" in plan:
        source = "by an estimate from the config" if plan["weights_are_estimated"] else "as stored"
        yield (
            f"The weights are quantised ({plan['quantisation']}), and take {plan['weights_gb']:g} "
            f"GB {source}."
        )
    else:
        yield "For 4 bits, auto needs a quantised checkpoint of this model."
        yield (
            f"CoPES or ES, as in the paper's presets, also needs {plan['host_gb']:g} GB of host "
            "memory a replica."
        )
    if "rank" in plan:
        yield (
            f"The fixed memory of CoPES or ES includes {plan['slots_gb']:g} GB for {plan['slots']} "
            f"slots of rank {plan['rank']}."
        )
    if "feedback_gb" in plan:
        yield (
            f"auto's fixed memory includes {plan['feedback_gb']:g} GB for token feedback, which "
            f"also takes up to {plan['feedback_host_gb']:g} GB of host memory."
        )


def _capacity_table(plan: Figures) -> Iterator[str]:
    if "gpu_gb" not in plan:
        yield "Give --gpu, as in --gpu 24 or --gpu H100, for what fits and an estimate of the time."
        return
    if not plan["max_context"]:
        yield f"auto does not fit in {plan['gpu_gb']:g} GB: use fewer bits, or more GPUs."
        return
    time = plan["time_estimate"]
    yield f"In {plan['gpu_gb']:g} GB, auto takes episodes of up to {plan['max_context']:,} tokens."
    run = f"{time['steps']} steps (estimate)"
    yield f"{'tokens':>10}{'members at once':>18}{'a step (estimate)':>20}{run:>22}"
    for tokens, seconds in time["step_seconds_by_context"].items():
        step, whole = (describe_duration(seconds * steps) for steps in (1, time["steps"]))
        members = plan["members_by_context"][tokens]
        yield f"{int(tokens):>10,}{members:>18,}{step:>20}{whole:>22}"
    yield textwrap.fill(
        f"The times are estimated from the bandwidth ({time['bandwidth_gb_per_second']:,g} GB/s) "
        f"and the arithmetic of the {time['card']}, and are not measured. A step has "
        f"{time['episodes']} episodes of that length, and the model writes half of each. Tools, "
        "rewards and validation take more.",
        _WIDTH,
    )
