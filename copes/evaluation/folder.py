"""An evaluation's folder: what was evaluated and how, its results, and every generation."""

import itertools
import json
import logging
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Self

from copes import __version__
from copes.data.digest import data_digest
from copes.errors import UserError
from copes.evaluation.benchmarks import NAME, Benchmark
from copes.rollouts.episode import Place
from copes.rollouts.groups import Opponents, as_opponent
from copes.runs import migrations
from copes.runs.folder import is_run
from copes.runs.problems import copies_among
from copes.runs.storage import Record, parse, replace_file, write_at, writing
from copes.utils.files import check_format, check_unchanged
from copes.utils.textfiles import read_text

EVAL_FORMAT = 3
MANIFEST = "eval.json"
GENERATIONS = "generations"
SUPERSEDED = "superseded"
BASE = "base"
"""The evaluation of a run's base, if that was made to compare with under a relative reward."""

_KEYS = {"format": int, "label": str, "weights": str, "settings": dict, "benchmarks": dict}
_BENCHMARK_KEYS = {"problems": str, "settings": dict}

log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class Sample:
    """What the results need of an episode."""

    score: float
    metrics: dict[str, float]
    stop: str
    used_tool: bool
    tokens: int
    correct: bool | None = None
    is_unscored: bool = False
    is_forfeited: bool = False
    """If so, its score is not known until it is compared with others."""
    is_win_rate: bool = False

    @classmethod
    def of(cls, record: Record) -> "Sample":
        return cls(
            float(record["score"]),
            {name: float(value) for name, value in record["metrics"].items()},
            str(record["stop"]),
            any(record["tool_calls"].values()),
            int(record["tokens"]["generated"]),
            record.get("correct"),
            record.get("unscored", False),
            "forfeit" in record,
            record.get("is_win_rate", False),
        )

    @property
    def is_correct(self) -> bool:
        """Whether the answer is right. QA goes by the paper's Accuracy, since its score is F1."""
        if self.correct is not None:
            return self.correct
        return self.metrics.get("accuracy", self.score) >= 1


class Generations:
    """A benchmark's file of episodes, of which only the `samples` are held in memory."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._size = 0
        self.samples: dict[Place, Sample] = {}
        for number, line in enumerate(lines_of(path), 1):
            if not line.endswith(b"\n"):
                break  # Torn by a crash; the next write replaces it.
            self._size += len(line)
            try:
                self._keep(parse(line) or {})
            except (KeyError, TypeError, ValueError, AttributeError):
                log.warning("skipped line %d of %s, which is damaged", number, path)

    def append(self, episodes: Mapping[Place, Record]) -> None:
        """Add episodes. They outlast the process, and are run again if a power cut takes them."""
        records = [place._asdict() | episode for place, episode in episodes.items()]
        with writing(self._path):
            self._path.parent.mkdir(exist_ok=True)
        lines = "".join(json.dumps(record) + "\n" for record in records)
        self._size = write_at(self._path, self._size, lines, durable=False)
        for record in records:
            self._keep(record)

    def _keep(self, record: Record) -> None:
        self.samples.setdefault(Place(record["problem"], record["sample"]), Sample.of(record))


def lines_of(path: Path) -> Iterator[bytes]:
    if path.exists():
        with path.open("rb") as file:
            yield from file


def episodes_in(lines: Iterable[bytes]) -> Iterator[tuple[Place, Record]]:
    """Yield the episodes on some lines of a file of generations, and skip damaged lines."""
    for record in map(parse, lines):
        if record and record.keys() >= {"problem", "sample", "score"}:
            yield Place(record["problem"], record["sample"]), record


def is_evaluation(folder: Path) -> bool:
    return (folder / MANIFEST).exists()


class Evaluation:
    """An evaluation's folder and its `eval.json`. A writer must hold the folder's lock."""

    def __init__(self, folder: Path, manifest: Record) -> None:
        self.folder = folder
        self.manifest = manifest

    @classmethod
    def open(cls, folder: Path) -> Self:
        path = folder / MANIFEST
        try:
            manifest = json.loads(read_text(path))
        except (json.JSONDecodeError, RecursionError):
            manifest = None
        if isinstance(manifest, dict):
            check_format(path, manifest.get("format"), EVAL_FORMAT)
        if not _has_required_keys(manifest):
            raise UserError(f"{path} is damaged: restore it from a copy, or give another folder")
        return cls(folder, manifest)

    @classmethod
    def start(
        cls,
        folder: Path,
        label: str,
        weights: str,
        settings: Mapping[str, Any],
        code: str | None,
    ) -> Self:
        """Return the evaluation in `folder` if it is the same, or else a new, unsaved one."""
        has_episodes = any((folder / GENERATIONS).glob("*.jsonl"))
        if is_run(folder):
            raise UserError(f"{folder} is a run: give another --out, such as {folder / 'eval'}")
        if not is_evaluation(folder) and has_episodes:
            raise UserError(f"{folder} holds {GENERATIONS} but no {MANIFEST}: give a new --out")
        earlier = cls.open(folder) if is_evaluation(folder) else None
        if earlier is None or not has_episodes:
            manifest = {"copes": __version__, "label": label, "weights": weights, "code": code}
            return cls(folder, manifest | {"settings": settings, "benchmarks": {}})
        if earlier.manifest["weights"] != weights:
            raise UserError(
                f"{folder} began with other weights ({earlier.label}) than those of {label}: "
                "name that model or step, or give a new --out"
            )
        stored = migrations.settings(earlier.manifest["settings"])
        check_unchanged(folder, migrations.with_game_library(stored, folder, settings), settings)
        return earlier

    @property
    def code(self) -> str | None:
        """The digest of the user's code that scored it, if there is such code and it is known."""
        return self.manifest.get("code")

    def is_scored_like(self, other: "Evaluation") -> bool:
        ours, theirs = (migrations.settings(each.manifest["settings"]) for each in (self, other))
        # Without a digest, only the names of the user's functions can be compared.
        names = () if self.code else ("reward", "reward_weights", "environment", "rollout")
        keys = ("task", *names)
        return self.code == other.code and all(ours.get(key) == theirs.get(key) for key in keys)

    def has_same_script(self, other: "Evaluation") -> bool:
        """Return whether one script scored both, although it gave a variable another value."""
        source = self.manifest.get("source")
        return source is not None and source == other.manifest.get("source")

    def supersede(self, code: str | None) -> Path:
        """Move what is stored to a folder that is an evaluation itself, and return that folder."""
        places = (self.folder / SUPERSEDED / str(number) for number in itertools.count(1))
        kept = next(place for place in places if not (place / GENERATIONS).exists())
        replace_file(kept / MANIFEST, read_text(self.folder / MANIFEST))
        with writing(kept):
            (self.folder / GENERATIONS).rename(kept / GENERATIONS)
        self.manifest |= {"copes": __version__, "code": code, "benchmarks": {}}
        self.save()
        return kept

    @property
    def label(self) -> str:
        return str(self.manifest["label"])

    @property
    def benchmarks(self) -> dict[str, Record]:
        entries: dict[str, Record] = self.manifest["benchmarks"]
        return entries

    @property
    def results(self) -> dict[str, Record]:
        """Return the results of the benchmarks that are finished."""
        return {name: it["results"] for name, it in self.benchmarks.items() if "results" in it}

    def matching_benchmark(self, other: "Evaluation", name: str) -> str | None:
        """Return the finished benchmark here that has the problems of the other's `name`."""
        problems = other.benchmarks[name]["problems"]
        alike = [each for each in self.results if self.benchmarks[each]["problems"] == problems]
        return name if name in alike else next(iter(alike), None)

    def samples(self, name: str) -> dict[int, list[Sample]]:
        """Return each problem's samples in a finished benchmark."""
        count, by_problem = self.results[name]["samples"], defaultdict(list)
        for (problem, sample), each in Generations(self.generations(name)).samples.items():
            if sample < count:
                by_problem[problem].append(each)
        return dict(by_problem)

    def trained_on(self, name: str) -> list[int]:
        """Return the benchmark's problems that are in the training data of the evaluated run."""
        return list(self.benchmarks[name].get("trained_on", ()))

    def generations(self, name: str) -> Path:
        return self.folder / GENERATIONS / f"{name}.jsonl"

    def waiting(self, name: str) -> Path:
        """Return the journal of a benchmark's episodes that wait for their group's grades."""
        return self.folder / GENERATIONS / f"{name}.waiting"

    def anchor(self, name: str) -> str:
        """Return a text that is equal only for evaluations whose episodes would be."""
        entry = self.benchmarks[name]
        ours = [self.manifest["weights"], self.manifest["settings"], self.code]
        return json.dumps([*ours, entry["problems"], entry["settings"]], sort_keys=True)

    def opponent(self, name: str) -> Record | None:
        """Return the `label` and the `weights` of the model that a win rate is against."""
        opponent: Record | None = self.benchmarks[name].get("opponent")
        return opponent

    def set_opponent(self, name: str, other: "Evaluation | None") -> Opponents:
        """Make `other` a benchmark's opponent under a relative reward, and return its episodes."""
        alike = other.matching_benchmark(self, name) if other else None
        now = {key: other.manifest[key] for key in ("label", "weights")} if other and alike else {}
        before = self.opponent(name) or {}
        if self.generations(name).exists() and before.get("weights") != now.get("weights"):
            raise UserError(
                f"{name} in {self.folder} was judged against {before.get('label', 'no model')}: "
                "give the same --against, or a new --out"
            )
        self.benchmarks[name]["opponent"] = now or None
        return other._as_opponents(alike) if other and alike else {}

    def _as_opponents(self, name: str) -> Opponents:
        episodes = episodes_in(lines_of(self.generations(name)))
        by_place = {place: as_opponent(each) for place, each in episodes if "messages" in each}
        opponents = defaultdict(list)
        for place in sorted(by_place):
            opponents[place.problem].append(by_place[place])
        return dict(opponents)

    def add(self, benchmark: Benchmark) -> None:
        """Enter a new benchmark, or check that it is the one that began under its name."""
        name, problems = benchmark.name, data_digest(benchmark.examples)
        settings = asdict(benchmark.sampling)
        entries = self.benchmarks
        if not self.generations(name).exists():
            entries[name] = {"problems": problems, "settings": settings}
        elif entries.get(name, {}).get("problems") != problems:
            raise UserError(
                f"{name} in {self.folder} began with other problems, or with a release that read "
                "its rows otherwise: set its data and size back, or give it another name, or a "
                "new --out"
            )
        else:
            check_unchanged(f"{name} in {self.folder}", entries[name]["settings"], settings)
        if copies := copies_among(benchmark.examples):
            entries[name]["copies"] = copies
        if benchmark.trained_on:
            entries[name]["trained_on"] = sorted(benchmark.trained_on)

    def finish(self, name: str, results: Record) -> None:
        self.benchmarks[name]["results"] = results
        self.save()

    def save(self) -> None:
        self.manifest["format"] = EVAL_FORMAT
        replace_file(self.folder / MANIFEST, json.dumps(self.manifest, indent=1) + "\n")


def _has_required_keys(manifest: Any) -> bool:
    def has(table: Any, keys: Mapping[str, type]) -> bool:
        return isinstance(table, dict) and all(isinstance(table.get(k), keys[k]) for k in keys)

    return has(manifest, _KEYS) and all(
        NAME.fullmatch(name) and has(entry, _BENCHMARK_KEYS)
        for name, entry in manifest["benchmarks"].items()
    )
