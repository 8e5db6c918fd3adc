"""The memory and the time that a model needs: a plan for any GPU, and a check of this machine."""

from copes.memory.accounting import make_plan, parse_tokens
from copes.memory.cards import card_named, card_of_size
from copes.memory.description import describe, describe_duration
from copes.memory.fit import memory_report, with_fitting_slots
from copes.memory.parameters import count_parameters
from copes.memory.timing import step_seconds

__all__ = [
    "card_named",
    "card_of_size",
    "count_parameters",
    "describe",
    "describe_duration",
    "make_plan",
    "memory_report",
    "parse_tokens",
    "step_seconds",
    "with_fitting_slots",
]
