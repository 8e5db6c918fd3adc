"""The methods, as changes to the `auto` preset, and which of the user's changes reach each."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

# On a processor without bfloat16 instructions, SmolLM2's own dtype is several times slower.
COMMON = {
    "engine": "transformers",
    "dtype": "float32",
    "steps": 10**6,
    "logging.tensorboard": False,
}
LORA_GRPO = {
    "method": "grpo",
    "revisits": None,
    "snapshots.keep": 1,
    "grpo.lora": True,
    "grpo.lora_rank": 16,
    "grpo.lora_alpha": 32,
    "grpo.kl": 0,
}
# GRPO's search tries each key's values in turn, with the best so far or the first for the others.
GRPO_SEARCH = {
    "grpo.lora_learning_rate": ("0.0005", "0.0002", "0.001", "0.002"),
    "grpo.temperature": ("1.0", "0.6"),
    "grpo.push": ("true", "false"),
}
SEARCH_SEED = 20

_OF_MEMBERS = frozenset({"batch_size", "revisits", "weights", "strategy", "adapter"})
_OF_AUTO = _OF_MEMBERS | {"feedback"}
_OF_SOME_METHOD = _OF_AUTO | {"grpo"}


@dataclass(frozen=True)
class Method:
    label: str
    settings: Mapping[str, Any] = field(default_factory=dict)
    tables: frozenset[str] = _OF_AUTO
    """The training keys and tables that mean something to it."""
    base: str = "base"
    """The method whose score it starts from."""
    takes_autos_time: bool = False

    def own(self, changes: Iterable[str]) -> tuple[str, ...]:
        """Return those of `--set`'s assignments that apply, so that no other makes it run again."""
        others = _OF_SOME_METHOD - self.tables
        return tuple(each for each in changes if key_of(each).partition(".")[0] not in others)


def key_of(assignment: str) -> str:
    return assignment.partition("=")[0].strip()


VLLM = {"engine": "vllm"}
BASES = {
    "base": Method("base", tables=frozenset()),
    "vllm-base": Method("base on vLLM", VLLM, frozenset(), "vllm-base"),
    "4-bit-base": Method("4-bit base", tables=frozenset(), base="4-bit-base"),
}
TRAINED = {
    "auto": Method("`auto`"),
    "feedback": Method("feedback alone", {"method": "feedback"}),
    "members": Method(
        "members alone",
        {"feedback.enabled": False, "strategy.fork_gap": None},
        _OF_MEMBERS,
        takes_autos_time=True,
    ),
    "forks": Method(
        "members at forks, with credit",
        {"feedback.enabled": False, "strategy.fork_credit": True}
        | {"batch_size": 2, "strategy.group_size": 128},
        _OF_MEMBERS,
        takes_autos_time=True,
    ),
    "grpo": Method(
        "LoRA GRPO", LORA_GRPO, frozenset({"batch_size", "weights", "grpo"}), takes_autos_time=True
    ),
    "vllm": Method("`auto` on vLLM", VLLM, base="vllm-base"),
    "4-bit": Method("`auto` on a 4-bit base", base="4-bit-base"),
}
METHODS = BASES | TRAINED
