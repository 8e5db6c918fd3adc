"""An estimate of how long a run takes on a GPU, for the dry run."""

import math

from copes.config.plan import RunPlan
from copes.errors import UserError
from copes.memory import (
    card_named,
    card_of_size,
    count_parameters,
    describe_duration,
    step_seconds,
)
from copes.memory.sizes import GB
from copes.utils.hardware import gpus_for

# Nobody knows an episode's length before the run, so the estimate spans those of a short answer and
# of a long chain of thought, as far as the config allows them.
WRITTEN_TOKENS = (1024, 16384)
READ_TOKENS = 1024
# The paper's claim is for a card of this size.
USUAL_GPU_GB = 24
# GRPO passes over each token again, and its backward pass costs as much as two more.
GRPO_PASSES = 3


def time_estimate(plan: RunPlan) -> str | None:
    """Return the run's time in words, or None if its GPU or its model cannot be known."""
    config, context = plan.config, plan.engine.context_length
    if config.server.urls or config.step_limit == 0:
        return None
    try:
        count = count_parameters(config.model)
    except UserError:  # Only vLLM has this architecture.
        return None
    card, where = card_of_size(USUAL_GPU_GB), ", which this run does not use"
    if gpus := gpus_for(config.device):
        size = (gpus[0].free_bytes or USUAL_GPU_GB * GB) / GB
        known = card_named(gpus[0].name)
        card, where = known or card_of_size(size), "" if known else ", which is of this GPU's size"
    episodes = config.batch_size * config.episodes_per_problem
    each = math.ceil(episodes / config.replicas)
    # Dense members take turns, so a batch has only one member's problems.
    batch = config.batch_size if plan.engine.writes_members else plan.member_slots or each
    read = min(READ_TOKENS, context // 2)
    longest = min(config.agent.max_tokens or context, context - read)
    lengths = sorted({min(written, longest) for written in WRITTEN_TOKENS})

    def seconds(read: int, written: int) -> float:
        sizes = {"episodes": each, "batch": batch, "gpus": plan.engine.ranks}
        return step_seconds(count, card, read_tokens=read, written_tokens=written, **sizes)

    steps, passes = config.step_limit or 1, GRPO_PASSES * (config.method == "grpo")
    totals = [
        steps * (seconds(read, written) + passes * seconds(read + written, 0))
        for written in lengths
    ]
    if not all(map(math.isfinite, totals)):
        return None  # The line on memory says that it does not fit.
    work = f"{steps:,} steps" if steps > 1 else "a step"
    return (
        f"an estimated {' to '.join(map(describe_duration, totals))} for {work} of {episodes:,} "
        f"episodes that write {' to '.join(f'{n:,}' for n in lengths)} tokens each, on the "
        f"{card.name}{where}; tools, validation and waits for the longest episodes add to that"
    )
