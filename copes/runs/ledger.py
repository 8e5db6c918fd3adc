"""The record of every step. With the base checkpoint, it is the model. See docs/runs.md."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import asdict, astuple, dataclass, field
from pathlib import Path
from typing import Any, Self

from copes import __version__
from copes.engines.fingerprint import Fingerprint
from copes.errors import UserError
from copes.kernels import NOISE_FORMAT
from copes.runs.storage import Chain, Record, parse
from copes.strategy import Direction, Update
from copes.strategy.step_size import StepSizes
from copes.utils.files import check_format
from copes.weights.layout import Layout, TensorSpec

RUN_FORMAT = 4
"""The newest that is read. A run is written in the oldest that can describe it."""
READING = "data.reading"
"""The header's key for the oldest format that reads the run's problems, if that is not 1."""
FEATURES = "features"
"""The header's key for what a run began with that format 1 lacks and no config key shows."""
FORMAT_2_KEYS = (
    "strategy.rank",
    "strategy.group_size",
    "strategy.perturb_prompt",
    "strategy.fork_gap",
    "strategy.max_distance",
    "strategy.fork_credit",
    "revisits",
    "agent.format_penalty",
    "agent.partial_credit",
    "agent.return_direct",
    "environment",
    "rollout",
    "agent.shown_errors",
    "reward_weights",
    "mcp",
    READING,
    FEATURES,
)
FORMAT_3_KEYS = ("adapter.rank", "agent.stop")
FORMAT_3_FEATURES = frozenset(("typed agent", "structured MCP results"))
GYM_FEATURE = "gymnasium"
"""The feature that gives a run format 4. Only such a run may have that format's keys."""
FORMAT_4_KEYS = ("agent.max_turns", "agent.max_turn_tokens", "agent.keep_turns")
OPTIONAL_KEYS = FORMAT_2_KEYS + FORMAT_3_KEYS + FORMAT_4_KEYS
"""A header has these only if they are set."""

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Header:
    """What a run is. It cannot be resumed as anything else."""

    noise_format: int
    base: str
    """The digest of the base checkpoint's tensors, or empty if only a server had them."""
    data: str
    """The digest of the training and validation examples."""
    settings: Mapping[str, Any]
    """The settings that decide what is learned, by dotted key."""
    layout: Layout
    adapter: Mapping[str, Any] | None = None
    """The record of the adapter whose B factors the layout lists, if the base is frozen."""
    fingerprint: Fingerprint | None = None
    """What the base computed at the start, if the run trains an adapter."""

    @property
    def format(self) -> int:
        if GYM_FEATURE in (features := self.settings.get(FEATURES, ())):
            return 4
        is_new = self.reading == 3 or not FORMAT_3_FEATURES.isdisjoint(features)
        if is_new or any(key in self.settings for key in FORMAT_3_KEYS):
            return 3
        return 2 if any(key in self.settings for key in FORMAT_2_KEYS) else 1

    @property
    def reading(self) -> int:
        return int(self.settings.get(READING, 1))


@dataclass(frozen=True)
class StepRecord:
    step: int
    """The step's number, from 1. The weights of step n have had n updates."""
    rewards: tuple[float, ...]
    update: Update | None
    """The step's update, or None for GRPO, whose steps cannot be replayed."""
    hash: str
    informative: tuple[int, ...] = ()
    """With `revisits`, the positions in the batch of the problems on which members differed."""
    changed: Mapping[str, Any] = field(default_factory=dict)
    """The settings that have new values from this step on."""
    sizes: StepSizes | None = None
    """The sigma and alpha that were chosen, if either is `auto`."""


class Ledger:
    def __init__(self, chain: Chain, header: Header) -> None:
        self._chain = chain
        self._header_hash = chain.head
        self.header = header
        self.steps: list[StepRecord] = []
        self.checksums: dict[int, str] = {}
        self.unit_sigma: float | None = None
        """What the probe of `sigma = "auto"` found."""

    @classmethod
    def create(cls, path: Path, header: Header) -> Self:
        chain = Chain(path)
        layout = [[spec.name, spec.shape, spec.dtype] for spec in header.layout]
        values = {key: value for key, value in asdict(header).items() if value is not None}
        chain.append({"format": header.format, "copes": __version__, **values, "layout": layout})
        return cls(chain, header)

    @classmethod
    def open(cls, path: Path) -> Self:
        """Reads only: a torn last line stays in the file until `trim`."""
        chain = Chain(path)
        records, rest = chain.read()
        _check_format(path, records[0] if records else parse(rest[0]) if rest else None)
        # A write that was cut short leaves no whole JSON object, and nothing after it.
        if not records or (rest and parse(rest[0])) or b"".join(rest[1:]).strip():
            raise _damaged(path, len(records) + 1)
        if b"".join(rest).strip():
            log.warning("dropped the torn last line of %s (line %d)", path, len(records) + 1)
        ledger = cls(chain, _header_from(records[0]))
        ledger._header_hash = records[0]["hash"]
        for record in records[1:]:
            if "step" in record:
                ledger.steps.append(_step_from(record))
            else:
                ledger.checksums[record["after_step"]] = record["checksum"]
                ledger.unit_sigma = record.get("unit_sigma", ledger.unit_sigma)
        return ledger

    @property
    def last_step(self) -> int:
        return len(self.steps)

    def anchor(self, step: int) -> str:
        """Names the whole history up to the weights of `step`."""
        return self.steps[step - 1].hash if step else self._header_hash

    def settings(self, step: int | None = None) -> dict[str, Any]:
        """Return the header's settings, with the changes up to `step` or else all of them."""
        changes = (pair for record in self.steps[:step] for pair in record.changed.items())
        return dict(self.header.settings) | dict(changes)

    def trim(self) -> None:
        self._chain.trim()

    def append_step(
        self,
        rewards: Sequence[float],
        update: Update | None,
        informative: Sequence[int] = (),
        changed: Mapping[str, Any] | None = None,
        sizes: StepSizes | None = None,
    ) -> StepRecord:
        stored = None if update is None else _update_record(update)
        line: Record = {"step": self.last_step + 1, "rewards": list(rewards), "update": stored}
        line |= {"informative": list(informative)} if informative else {}
        line |= {"changed": dict(changed)} if changed else {}
        line |= {"sizes": asdict(sizes)} if sizes else {}
        self._chain.append(line)
        self.steps.append(_step_from(line | {"hash": self._chain.head}))
        return self.steps[-1]

    def append_checksum(self, checksum: str) -> None:
        """Record the checksum on its own line, since the step's is written before the weights
        exist.
        """
        if self.last_step not in self.checksums:
            self._chain.append({"after_step": self.last_step, "checksum": checksum})
            self.checksums[self.last_step] = checksum

    def append_unit_sigma(self, unit: float) -> None:
        """Record the probe's result on a second checksum line, which every format allows."""
        step = self.last_step
        self._chain.append(
            {"after_step": step, "checksum": self.checksums[step], "unit_sigma": unit}
        )
        self.unit_sigma = unit


def _check_format(path: Path, header: Record | None) -> None:
    header = header or {}
    check_format(path, header.get("format"), RUN_FORMAT)
    check_format(path, header.get("noise_format"), NOISE_FORMAT, "noise format")


def _damaged(path: Path, line: int) -> UserError:
    fallback = f", or keep its first {line - 1} lines to go on from there" if line > 1 else ""
    return UserError(f"{path} is damaged at line {line}: restore it from a copy{fallback}")


def _header_from(record: Record) -> Header:
    layout = tuple(TensorSpec(name, tuple(shape), dtype) for name, shape, dtype in record["layout"])
    return Header(
        record["noise_format"],
        record["base"],
        record["data"],
        record["settings"],
        layout,
        record.get("adapter"),
        Fingerprint.from_record(record["fingerprint"]) if "fingerprint" in record else None,
    )


def _update_record(update: Update) -> Record:
    return {
        "subspaces": update.subspaces,
        "partition_seed": update.partition_seed,
        "rounding": update.rounding,
        "rounding_seed": update.rounding_seed,
        "directions": [astuple(direction) for direction in update.directions],
    } | ({} if update.rank is None else {"rank": update.rank})


def _step_from(record: Record) -> StepRecord:
    update = None
    if stored := record["update"]:
        directions = tuple(Direction(*direction) for direction in stored["directions"])
        update = Update(step=record["step"] - 1, **(stored | {"directions": directions}))
    rewards, informative = tuple(record["rewards"]), tuple(record.get("informative", ()))
    changed = record.get("changed", {})
    sizes = StepSizes(**record["sizes"]) if "sizes" in record else None
    return StepRecord(record["step"], rewards, update, record["hash"], informative, changed, sizes)
