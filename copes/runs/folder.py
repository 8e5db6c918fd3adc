"""A run folder: its files, and the way to the weights of each of its steps."""

import json
import logging
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import starmap
from pathlib import Path
from typing import Any, Literal, Self

import torch

from copes.config.loading import FIRST_LINE, LAST_LINE, read_config, to_toml
from copes.config.plan import RunPlan, StoredPlan, open_base, resolve
from copes.config.schema import Config
from copes.data.digest import plain_value
from copes.data.example import Example
from copes.errors import UserError
from copes.rollouts.episode import Episode
from copes.rollouts.groups import Opponents, as_opponent
from copes.runs import migrations
from copes.runs.identity import check_base
from copes.runs.journal import EPISODES, RESCORING, VALIDATION, Journal
from copes.runs.ledger import Header, Ledger, StepRecord
from copes.runs.metrics import Metrics
from copes.runs.snapshots import Snapshots
from copes.runs.storage import Record, parse, read_lines, replace_file, writing
from copes.runs.trajectories import as_lines
from copes.runs.validations import AFTER_EXAMPLES
from copes.strategy.records import TensorFile, Update
from copes.weights.adapter import TERM_NAMES, Adapter
from copes.weights.checkpoint import Checkpoint
from copes.weights.reading import Term
from copes.weights.replay import checksum_of, spec_of
from copes.weights.tensor_file import read_safetensors, write_safetensors
from copes.weights.trainable import ModelWeights, Trainable
from copes.workers.history import Checked, History

CONFIG = "config.toml"
LEDGER = "ledger.jsonl"
METRICS = "metrics.jsonl"
SNAPSHOTS = "snapshots"
TRAJECTORIES = "trajectories"
OPTIMISER = "optimiser"
FEEDBACK = "feedback"
EXAMPLES = "examples"
INITIAL_ADAPTER = "initial-adapter.safetensors"
AGENT = "agent.json"
HELD_OUT = "held-out.json"
CODE = "code.json"
OPPONENTS = "opponents.jsonl"

log = logging.getLogger(__name__)


def _has_its_file(record: StepRecord) -> bool:
    return record.update.tensors is None or record.update.tensors.path.is_file()


def _stem(step: int) -> str:
    return EXAMPLES if step == AFTER_EXAMPLES else f"{step:06}"


def _example_from(stored: Record) -> Example:
    tuples: Record = {
        "answers": tuple(stored["answers"]),
        "history": tuple(map(tuple, stored["history"])),
    }
    return Example(**{**stored, **tuples})


def is_run(folder: Path) -> bool:
    return (folder / LEDGER).exists()


def check_unused(folder: Path) -> None:
    """Refuse to start a run where it would write over something."""
    for name in (CONFIG, METRICS, EPISODES, SNAPSHOTS, TRAJECTORIES, OPTIMISER, FEEDBACK):
        if (folder / name).exists():
            raise UserError(
                f"{folder} holds {name} but no {LEDGER}: give a new --out, or put the ledger back"
            )


class Run:
    """Opening one changes nothing on disk. Whoever writes to it holds its folder's lock."""

    def __init__(self, folder: Path, ledger: Ledger) -> None:
        self.folder = folder
        self.ledger = ledger
        self.metrics = Metrics(folder / METRICS, ledger.last_step)
        self.snapshots = Snapshots(folder.resolve() / SNAPSHOTS, ledger)

    @classmethod
    def open(cls, folder: Path) -> Self:
        if not is_run(folder):
            raise UserError(f"{folder} has no {LEDGER}: name a folder that copes train wrote")
        return cls(folder, Ledger.open(folder / LEDGER))

    @classmethod
    def create(cls, folder: Path, header: Header, trainable: Trainable | None = None) -> Self:
        if trainable:  # Before the ledger, which promises that its first values are there.
            with writing(folder / INITIAL_ADAPTER):
                trainable.save_initial(folder / INITIAL_ADAPTER)
        return cls(folder, Ledger.create(folder / LEDGER, header))

    def config(self, **overrides: object) -> Config:
        if not (self.folder / CONFIG).is_file():
            raise UserError(f"{self.folder} has no {CONFIG}: run its copes train command again")
        return read_config(self.folder.resolve() / CONFIG, overrides)

    def save_config(self, config: Config) -> None:
        replace_file(self.folder / CONFIG, f"{FIRST_LINE}\n{to_toml(config)}\n{LAST_LINE}\n")

    def journal(self, step: int, changed: Mapping[str, Any] | None = None) -> Journal:
        """Episodes that were run before a setting was `changed` do not count."""
        if step <= self.ledger.last_step:
            changed = self.ledger.steps[step - 1].changed
        changes = json.dumps(changed, sort_keys=True) if changed else ""
        anchor = self.ledger.anchor(step - 1) + changes
        earlier = migrations.summed_episodes(self.folder, anchor, self.ledger.header.settings)
        return Journal(self.folder / EPISODES, anchor, earlier)

    def validation_journal(self, seed: int, problems: int, again: int | None = None) -> Journal:
        """Return the journal of the last step's validation, or of a step that is scored `again`."""
        step, name = (self.ledger.last_step, VALIDATION) if again is None else (again, RESCORING)
        anchor = f"{self.ledger.anchor(step)} validation {seed} {problems}"
        return Journal(self.folder / name, anchor)

    def drop_journals(self, *names: str) -> None:
        for name in names:
            with writing(self.folder / name):
                (self.folder / name).unlink(missing_ok=True)

    def drop_unfinished(self) -> None:
        """Drop the episodes under way. Those of a finished step may still be due in its metrics."""
        last = self.ledger.last_step
        is_finished = last > 0 and bool(self.journal(last).episodes)
        self.drop_journals(VALIDATION, *() if is_finished else (EPISODES,))

    def code(self) -> str | None:
        """Return the digest of the code that scored the journals' episodes, if it is known."""
        stored = next(map(parse, read_lines(self.folder / CODE)), None)
        return stored.get("digest") if stored else None

    def save_code(self, digest: str) -> None:
        """Name the code that scores from now on, and drop the episodes that other code scored."""
        if self.code() == digest:
            return
        # An earlier release kept no digest. Its episodes stand or fall with its validations.
        if (self.folder / CODE).exists() or not self.metrics.rows:
            self.drop_journals(RESCORING)
            self.drop_unfinished()
        replace_file(self.folder / CODE, json.dumps({"digest": digest}) + "\n")

    def find_step(self, which: int | str) -> int:
        """Return the step that `which` names: a number, `last`, `best` or `examples`."""
        if which == "last":
            return self.ledger.latest
        if which == EXAMPLES and self.ledger.lessons:
            return AFTER_EXAMPLES
        if which == "best":
            if (best := self.metrics.best()) is None:
                raise UserError(f"{self.folder} was never validated: use --step last, or a number")
            return int(best["step"])
        if not str(which).isdecimal() or int(which) > self.ledger.last_step:
            raise UserError(
                f"{self.folder} has no step {which}: use 0 to {self.ledger.last_step}, best or last"
            )
        return int(which)

    def history(self, step: int) -> History:
        updates = tuple(record.update for record in self.ledger.steps[: max(step, 0)])
        if step and self.ledger.lessons:
            updates = (Update(AFTER_EXAMPLES, tensors=self.ledger.lessons[-1].tensors), *updates)
        start = self.snapshots.latest(up_to=step)
        snapshot = self.snapshots.path(start) if start else None
        history = History(updates, snapshot, start, self.ledger.checksums.get(step))
        for update in history.route()[1]:
            if update.tensors and not self._is_intact(update.tensors, update.step):
                kept = [0, *(each.step for each in self.ledger.steps if _has_its_file(each))]
                others = ", ".join(str(each) for each in kept if each != step)
                raise UserError(
                    f"{update.tensors.path} is missing or damaged, and no seed can make it again: "
                    f"restore it from a copy, or use another step, of {others}"
                )
        return history

    def _is_intact(self, file: TensorFile, from_step: int) -> bool:
        try:
            found = checksum_of(read_safetensors(file.path))
        except (UserError, OSError):
            return False
        # A file without a checksum of its own holds all the trained tensors.
        step = from_step + 1 or AFTER_EXAMPLES
        return found == (file.checksum or self.ledger.checksums.get(step, found))

    def prune(self, keep: int) -> None:
        """Remove all but the latest `keep` snapshots, and the optimiser's earlier states."""
        # The best step's snapshot stays if it is that step's update, which no seed can make again.
        best = (self.metrics.best() or {}).get("step", 0)
        file = self.ledger.steps[best - 1].update.tensors if best > 0 else None
        is_update = file is not None and file.path == self.snapshots.path(best)
        self.snapshots.prune(keep, spare=best if is_update else None)
        for path in (self.folder / OPTIMISER).glob("*step-*.safetensors*"):
            if path != self.optimiser_path(self.ledger.last_step):
                path.unlink()

    def optimiser_path(self, step: int) -> Path:
        return self.folder / OPTIMISER / f"step-{step:06}.safetensors"

    def base(self, model: str) -> Checkpoint:
        """Return `model`, shown to be the checkpoint that the run began from."""
        if not self.ledger.header.base:
            log.warning("the run never read its base's weights: check that %s is that base", model)
        return self._checked(Checkpoint.open(model), model)

    def plan(self, config: Config, for_training: bool = True) -> RunPlan:
        """Return the plan that the run began with, on the engine that `config` asks for."""
        header, base = self.ledger.header, self._checked(open_base(config), config.model)
        # Where no digest shows the base, its engine has to.
        fingerprint = header.fingerprint if config.server.urls or not header.base else None
        stored = StoredPlan(self.trainable(), header.settings["feedback.enabled"], fingerprint)
        return resolve(config, base, stored, for_training)

    def _checked(self, base: Checkpoint, model: str) -> Checkpoint:
        if self.ledger.header.base and base.stored:
            check_base(self.folder, self.ledger.header, base.digest(), model)
        return base

    def trainable(self) -> Trainable:
        header = self.ledger.header
        if header.adapter is None:
            return ModelWeights(header.layout)
        return Adapter.from_record(header.adapter, self.folder / INITIAL_ADAPTER)

    def take_snapshot(self, tensor_for: Callable[[str], torch.Tensor]) -> None:
        """Write the last step's weights, given the live ones. They have to match the ledger."""
        step = self.ledger.last_step
        if self.snapshots.latest(up_to=step) == step:
            return  # The step's update was itself a snapshot.
        updates = tuple(record.update for record in self.ledger.steps)
        history = History(updates, checksum=self.ledger.checksums[step])
        self.snapshots.write(step, Checked(self.ledger.header.layout, history, tensor_for))

    def term_path(self, step: int) -> Path:
        return self.folder.resolve() / FEEDBACK / f"step-{step:06}.safetensors"

    def lesson_path(self, number: int) -> Path:
        return self.folder.resolve() / EXAMPLES / f"lesson-{number:06}.safetensors"

    def prune_lessons(self) -> None:
        """Remove the files of the lessons before the last, which holds all that they taught."""
        for number in range(1, len(self.ledger.lessons)):
            for path in (self.folder / EXAMPLES).glob(f"{self.lesson_path(number).stem}.*"):
                path.unlink()

    def write_term(self, path: Path, term: Term) -> TensorFile:
        """Write the feedback term, which the next line of the ledger will name."""
        tensors = dict(zip(TERM_NAMES, term, strict=True))
        with writing(path):
            path.parent.mkdir(exist_ok=True)
            write_safetensors(path, starmap(spec_of, tensors.items()), tensors.__getitem__)
        return TensorFile(path, checksum_of(tensors.items()))

    def save_agent(self, agent: Record) -> None:
        """Keep what only the user's code can tell of the agent, for the model card."""
        replace_file(self.folder / AGENT, json.dumps(agent, default=str) + "\n")

    def agent(self) -> Record | None:
        return next(map(parse, read_lines(self.folder / AGENT)), None)

    def save_held_out(self, examples: Sequence[Example]) -> None:
        """Keep the validation problems, so that `copes eval` needs no source for them."""
        unkept = ("avoided", "place")
        problems = [{k: v for k, v in vars(each).items() if k not in unkept} for each in examples]
        stored = {"data": self.ledger.header.data, "problems": problems}
        replace_file(self.folder / HELD_OUT, json.dumps(stored, default=plain_value) + "\n")

    def held_out(self) -> tuple[Example, ...] | None:
        if not (path := self.folder / HELD_OUT).exists():
            return None
        try:
            (stored,) = map(json.loads, read_lines(path))
            if stored["data"] != self.ledger.header.data:
                return None  # An earlier start left it, which measured nothing.
            return tuple(map(_example_from, stored["problems"]))
        except (ValueError, KeyError, TypeError, RecursionError):
            raise UserError(
                f"{path} is damaged: run the training script again, which rewrites it"
            ) from None

    def keep_trajectories(
        self,
        step: int,
        split: Literal["training", "validation"],
        episodes: Iterable[Episode],
        problems: Sequence[Example],
    ) -> None:
        """Write those of the episodes whose text came back."""
        whole = (each for each in episodes if each.stop and (each.transcript or each.messages))
        records = [
            {"step": step, "split": split, "problem": each.place.problem}
            | each.record(problems[each.place.problem])
            for each in sorted(whole, key=lambda each: each.place[::-1])
        ]
        if records:
            replace_file(
                self.folder / TRAJECTORIES / f"{_stem(step)}-{split}.jsonl", as_lines(records)
            )

    def trajectories(self, step: int | None = None, split: str = "*") -> Iterable[Record]:
        """Yield the kept episodes of one step and split, or of all."""
        pattern = f"{'*' if step is None else _stem(step)}-{split}.jsonl"
        for path in sorted((self.folder / TRAJECTORIES).glob(pattern)):
            yield from filter(None, map(parse, read_lines(path)))

    def save_opponents(self, episodes: Iterable[Episode], problems: Sequence[Example]) -> None:
        """Keep the base's validation episodes whole, for a relative reward to compare with."""
        kept = {
            each.place.problem: as_opponent(each.record(problems[each.place.problem]))
            for each in episodes
            if each.stop
        }
        lines = (json.dumps({"problem": problem} | each) + "\n" for problem, each in kept.items())
        replace_file(self.folder / OPPONENTS, "".join(lines))

    def opponents(self) -> Opponents | None:
        """Return the base's validation episodes, or None if their file is missing or damaged."""
        records = list(map(parse, read_lines(self.folder / OPPONENTS)))
        whole = [each for each in records if each and each.keys() >= {"problem", "messages"}]
        return {each["problem"]: [each] for each in whole} if records and whole == records else None
