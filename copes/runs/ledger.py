"""The record of every step. With the base checkpoint, it is the model. See docs/runs.md."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import asdict, astuple, dataclass, field
from itertools import starmap
from pathlib import Path
from typing import Any, Self

from copes import __version__
from copes.engines.protocol import Fingerprint
from copes.errors import UserError
from copes.kernels import NOISE_FORMAT
from copes.runs import migrations
from copes.runs.migrations import RUN_FORMAT
from copes.runs.storage import Chain, Record, parse
from copes.runs.validations import AFTER_EXAMPLES
from copes.strategy import Direction, Update
from copes.strategy.records import TensorFile
from copes.strategy.step_size import StepSizes
from copes.utils.files import check_format
from copes.weights.layout import Layout, TensorSpec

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
    """The record of the adapter whose tensors the layout lists, if the base is frozen."""
    fingerprint: Fingerprint | None = None
    """What the base computed at the start, if the run trains an adapter."""
    format: int = RUN_FORMAT
    """The format in which the run began."""
    feedback_obstacle: str | None = None
    """The reason why the run has members alone, although token feedback was wanted."""


@dataclass(frozen=True)
class Outcome:
    """What a rule makes of a step's episodes."""

    rewards: tuple[float, ...]
    """Each member's mean reward or, where there are no members, each episode's reward."""
    update: Update
    sizes: StepSizes | None = None
    """The sigma and alpha that were chosen, if either is `auto`."""
    measures: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    """What a rule measured while it learned, under the rule's name."""

    @property
    def has_members(self) -> bool:
        """Whether members acted, as far as automatic sizes or a direction show."""
        return bool(self.sizes or self.update.directions)


@dataclass(frozen=True, kw_only=True)
class StepRecord(Outcome):
    step: int
    """The step's number, from 1. The weights of step n have had n updates."""
    hash: str
    informative: tuple[int, ...] = ()
    """With `revisits`, the positions in the batch of the problems on which rewards differed."""
    changed: Mapping[str, Any] = field(default_factory=dict)
    """The settings that have new values from this step on."""


@dataclass(frozen=True)
class Lesson:
    """What one batch of examples taught, before step 1."""

    tensors: TensorFile
    tokens: int = 0
    loss_before: float | None = None
    loss: float | None = None
    """These are on the held-out examples, in nats a token. The last lesson holds none out."""
    is_settled: bool = False
    """Whether another look at this batch would gain nothing."""
    is_last: bool = False
    seconds: float = 0.0


class Ledger:
    def __init__(self, chain: Chain, header: Header) -> None:
        self._chain = chain
        self._folder = chain.path.parent.resolve()
        self._header_hash = chain.head
        self.header = header
        self.steps: list[StepRecord] = []
        self.lessons: list[Lesson] = []
        self._lessons_hash = ""
        self.checksums: dict[int, str] = {}
        self.unit_sigma: float | None = None
        """What the probe of `sigma = "auto"` found."""

    @classmethod
    def create(cls, path: Path, header: Header) -> Self:
        chain = Chain(path)
        layout = [[spec.name, spec.shape, spec.dtype] for spec in header.layout]
        values = {key: value for key, value in asdict(header).items() if value is not None}
        chain.append({"format": RUN_FORMAT, "copes": __version__, **values, "layout": layout})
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
                ledger.steps.append(_step_from(migrations.step_line(record), ledger._folder))
            elif "lesson" in record:
                ledger._add_lesson(record)
            else:
                ledger.checksums[record["after_step"]] = record["checksum"]
                ledger.unit_sigma = record.get("unit_sigma", ledger.unit_sigma)
        return ledger

    @property
    def last_step(self) -> int:
        return len(self.steps)

    @property
    def latest(self) -> int:
        """The last step or, if the run has learned only examples so far, `AFTER_EXAMPLES`."""
        return AFTER_EXAMPLES if self.lessons and not self.steps else self.last_step

    @property
    def has_learned_examples(self) -> bool:
        return bool(self.lessons) and self.lessons[-1].is_last

    def anchor(self, step: int) -> str:
        """Names the whole history up to the weights of `step`."""
        if step == AFTER_EXAMPLES:
            return self._lessons_hash
        return self.steps[step - 1].hash if step else self._header_hash

    def settings(self, step: int | None = None) -> dict[str, Any]:
        """Return the header's settings, with the changes up to `step` or else all of them."""
        changes = (pair for record in self.steps[:step] for pair in record.changed.items())
        return dict(self.header.settings) | dict(changes)

    def trim(self) -> None:
        self._chain.trim()

    def append_step(
        self,
        outcome: Outcome,
        informative: Sequence[int] = (),
        changed: Mapping[str, Any] | None = None,
    ) -> None:
        update = _update_record(outcome.update, self._folder)
        line = {"step": self.last_step + 1, "rewards": list(outcome.rewards), "update": update}
        optional = {
            "informative": list(informative),
            "changed": changed,
            "sizes": outcome.sizes and asdict(outcome.sizes),
            "measures": outcome.measures,
        }
        line |= {key: value for key, value in optional.items() if value}
        self._chain.append(line)
        self.steps.append(_step_from(line | {"hash": self._chain.head}, self._folder))

    def append_lesson(self, lesson: Lesson, checksum: str) -> None:
        stored = vars(lesson) | {"tensors": _file_record(lesson.tensors, self._folder)}
        line = {"lesson": stored, "checksum": checksum}
        self._chain.append(line)
        self._add_lesson(line | {"hash": self._chain.head})

    def _add_lesson(self, line: Record) -> None:
        tensors = _file_from(line["lesson"]["tensors"], self._folder)
        self.lessons.append(Lesson(**line["lesson"] | {"tensors": tensors}))
        self.checksums[AFTER_EXAMPLES], self._lessons_hash = line["checksum"], line["hash"]

    def append_checksum(self, checksum: str) -> None:
        """Record the checksum on a line of its own, since a step's line precedes its weights."""
        if self.last_step not in self.checksums:
            self._chain.append({"after_step": self.last_step, "checksum": checksum})
            self.checksums[self.last_step] = checksum

    def append_unit_sigma(self, unit: float) -> None:
        """Record the probe's result on a second checksum line."""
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
        migrations.settings(record["settings"]),
        layout,
        migrations.adapter(record["adapter"]) if "adapter" in record else None,
        Fingerprint.from_record(record["fingerprint"]) if "fingerprint" in record else None,
        record["format"],
        record.get("feedback_obstacle"),
    )


def _update_record(update: Update, folder: Path) -> Record:
    record: Record = {
        "subspaces": update.subspaces,
        "partition_seed": update.partition_seed,
        "rounding": update.rounding,
        "rounding_seed": update.rounding_seed,
        "directions": [astuple(direction) for direction in update.directions],
    }
    if update.rank is not None:
        record["rank"] = update.rank
    if tensors := update.tensors:
        record["tensors"] = _file_record(tensors, folder)
    return record


def _file_record(tensors: TensorFile, folder: Path) -> Record:
    return {"file": tensors.path.relative_to(folder).as_posix(), "checksum": tensors.checksum}


def _file_from(record: Record, folder: Path) -> TensorFile:
    return TensorFile(folder / record["file"], record["checksum"])


def _step_from(line: Record, folder: Path) -> StepRecord:
    stored = dict(line["update"])
    stored["directions"] = tuple(starmap(Direction, stored.get("directions", ())))
    if tensors := stored.get("tensors"):
        stored["tensors"] = _file_from(tensors, folder)
    return StepRecord(
        tuple(line["rewards"]),
        Update(step=line["step"] - 1, **stored),
        StepSizes(**line["sizes"]) if "sizes" in line else None,
        line.get("measures", {}),
        step=line["step"],
        hash=line["hash"],
        informative=tuple(line.get("informative", ())),
        changed=line.get("changed", {}),
    )
