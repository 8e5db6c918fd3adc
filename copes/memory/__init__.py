"""The memory that a model needs: the paper's accounting, and a check of this machine."""

from copes.memory.accounting import describe, make_plan, parse_gpus, parse_tokens
from copes.memory.fit import memory_report, with_fitting_slots

__all__ = [
    "describe",
    "make_plan",
    "memory_report",
    "parse_gpus",
    "parse_tokens",
    "with_fitting_slots",
]
