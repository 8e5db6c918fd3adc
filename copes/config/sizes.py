"""Chooses the sizes of a step that a config gives as `auto`."""

import math
from collections.abc import Mapping
from typing import Any

from copes.engines.server.settings import SERVER_POPULATION

# What `auto` gives members alone, and a run with token feedback, which needs more problems a step.
MEMBER_SIZES = {"batch_size": 8, "strategy.population": 256, "strategy.group_size": 32}
FEEDBACK_SIZES = {"batch_size": 32, "strategy.population": 128, "strategy.group_size": 4}


def auto_sizes(given: Mapping[str, Any]) -> dict[str, Any]:
    """Return a number for each of a step's sizes that is given as `auto`, by dotted key."""

    def value(key: str) -> Any:
        table, _, name = key.rpartition(".")
        holder = given.get(table) if table else given
        return holder.get(name) if isinstance(holder, Mapping) else None

    keys = [key for key in MEMBER_SIZES if value(key) == "auto"]
    has_adapter = value("adapter.rank") or value("adapter.init")
    has_feedback = value("method") == "feedback" or (
        value("method") != "grpo" and value("feedback.enabled") and has_adapter
    )
    # A size that the user chose has to go together with the others, as the manual describes them.
    is_free = len(keys) == len(MEMBER_SIZES) or value("method") == "feedback"
    sizes = dict(FEEDBACK_SIZES if has_feedback and is_free else MEMBER_SIZES)
    if value("server.url"):
        sizes = dict(MEMBER_SIZES)
        group = sizes["strategy.group_size"] if "strategy.group_size" in keys else None
        parts = group or value("strategy.group_size"), value("strategy.subspaces")
        unit = math.lcm(*(size for size in parts if isinstance(size, int) and size > 0))
        sizes["strategy.population"] = math.ceil(SERVER_POPULATION / unit) * unit
    chosen: dict[str, Any] = {key: sizes[key] for key in keys}
    if value("revisits") == "auto":  # Token feedback gains more from fresh problems.
        is_evolution = value("method") != "grpo" and (value("server.url") or not has_feedback)
        chosen["revisits"] = 1 if is_evolution else None
    return chosen
