"""What is evaluated, on which problems, how often, and at what temperature."""

import os
import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from copes.config.loading import load_config
from copes.config.plan import open_base, resolve
from copes.config.schema import OWN_TASK_KEYS, Config
from copes.config.tables import BenchmarkSettings
from copes.data import ReadOptions, subset
from copes.data.example import Example
from copes.data.generators import BENCHMARK_SEED, with_default_seed
from copes.data.reading import read
from copes.envs.protocol import Sampling
from copes.errors import UserError
from copes.runs.folder import Run, is_run
from copes.runs.identity import data_digest
from copes.runs.problems import load_problems
from copes.workers.history import History
from copes.workers.replica import ReplicaSpec

SAMPLES = 32
AIME_SAMPLES = 256
VALIDATION = "validation"

# A benchmark's name is also that of its file of generations.
NAME = re.compile(r"\w[\w.-]{0,59}")
_AIME = re.compile(r"(?<![a-z])aime(?![a-z])", re.IGNORECASE)
_SUFFIX = re.compile(r"(\.(jsonl?|ndjson|[ct]sv|txt|parquet))?(\.gz)?$", re.IGNORECASE)


@dataclass(frozen=True)
class EvalTarget:
    config: Config
    run: Run | None = None
    step: int = 0

    @classmethod
    def find(
        cls, name: str, source: str | None, overrides: Mapping[str, Any], step: int | str | None
    ) -> "EvalTarget":
        """`source` is a preset or TOML file: for a run, in place of the run's own."""
        folder = Path(os.path.expanduser(name))
        if not name or not is_run(folder):
            if step is not None:
                raise UserError(f"{name} is not a run's folder, so it has no steps: drop --step")
            if source is None and not overrides.keys() & {"task", *OWN_TASK_KEYS}:
                raise UserError(
                    f"{name} is not a run's folder, so the task is not known: "
                    "add --task math or --task qa, or --config PRESET_OR_TOML"
                )
            return cls(load_config(source, {**overrides, "model": name}))
        run = Run.open(folder)
        if source is None:
            config = run.config(**overrides)
        else:
            config = load_config(source, {"model": run.config().model, **overrides})
        header = run.ledger.header
        dtypes = {header.adapter["dtype"]} if header.adapter else {s.dtype for s in header.layout}
        if config.dtype != "auto" and dtypes != {config.dtype}:
            raise UserError(
                f"{name} was not trained in {config.dtype}: "
                "unset dtype, or export the step and evaluate the export"
            )
        return cls(config, run, run.find_step("last" if step is None else step))

    @property
    def label(self) -> str:
        if self.run is None:
            names = filter(None, (self.config.model, self.config.adapter.init))
            return " with ".join(Path(name).name for name in names)
        return f"{self.run.folder.resolve().name}, step {self.step}"

    def load(self) -> "LoadedTarget":
        if self.run:
            spec = self.run.plan(self.config, for_training=False).replica_spec()
            return LoadedTarget(
                spec, self.run.history(self.step), self.run.ledger.anchor(self.step)
            )
        plan = resolve(self.config, open_base(self.config), for_training=False)
        weights = plan.base.digest() if plan.base.stored else f"served {self.config.model}"
        if plan.adapter:
            weights += f"+{plan.adapter.initial_checksum}"
        return LoadedTarget(plan.replica_spec(), History(), weights)


@dataclass(frozen=True)
class LoadedTarget:
    spec: ReplicaSpec
    history: History
    weights: str
    """Names them by content, so that the model or the run may move."""


@dataclass(frozen=True)
class Benchmark:
    name: str
    source: str
    examples: tuple[Example, ...]
    samples: int
    sampling: Sampling
    is_as_format_1: bool = True
    """Whether the examples are those that format 1 read from the source."""
    too_long: frozenset[int] = frozenset()
    """The problems whose prompt fills the context. They are neither asked nor scored."""

    @property
    def problems(self) -> list[int]:
        """Return the numbers of the problems that are asked."""
        return [number for number in range(len(self.examples)) if number not in self.too_long]


@dataclass(frozen=True)
class Choice:
    """What the command line asks for. It goes before anything in the config."""

    data: Sequence[str] = ()
    """Each `SOURCE`, `NAME=SOURCE`, or the name of one of the config's benchmarks."""
    validation: bool = False
    samples: int | None = None
    size: int | None = None
    temperature: float | None = None


def load_benchmarks(
    target: EvalTarget, choice: Choice, as_format_1: Collection[str] = ()
) -> list[Benchmark]:
    """Read the chosen benchmarks, and those named in `as_format_1` as that format read them."""
    config = target.config
    tables = _chosen(config, choice)
    benchmarks = [
        _benchmark(name, table, config, choice, name in as_format_1)
        for name, table in tables.items()
    ]
    if choice.validation:
        benchmarks.insert(0, _validation(target, choice, VALIDATION in as_format_1))
    return benchmarks


def _chosen(config: Config, choice: Choice) -> dict[str, BenchmarkSettings]:
    known = config.eval.benchmarks
    named = list(known.items())
    if choice.data or choice.validation:
        defaults = Counter(map(_name_of, choice.data))
        named = [_named(given, known, defaults[_name_of(given)] > 1) for given in choice.data]
    elif not named:
        raise UserError(
            "there is nothing to evaluate on: add --data FILE or --validation, "
            "or set eval.benchmarks.NAME.data"
        )
    # Some file systems do not tell cases apart.
    taken = {VALIDATION} if choice.validation else set()
    for name, _ in named:
        if not NAME.fullmatch(name):
            raise UserError(
                f"{name!r:.80} cannot name a benchmark: use up to 60 letters, digits, _, - and ."
            )
        if name.casefold() in taken:
            raise UserError(f"two benchmarks are called {name}: name them with --data NAME=FILE")
        taken.add(name.casefold())
    return dict(named)


def _named(
    given: str, known: dict[str, BenchmarkSettings], is_ambiguous: bool
) -> tuple[str, BenchmarkSettings]:
    if given in known:
        return given, known[given]
    name, equals, source = given.partition("=")
    if not equals or os.path.exists(given) or not NAME.fullmatch(name):
        name = _name_of(given)
        if is_ambiguous:
            name = _name_of(f"{Path(given).absolute().parent.name}-{name}")
        return name, BenchmarkSettings(data=given)
    table = known.get(name) or BenchmarkSettings(data=source)
    return name, table.model_copy(update={"data": source})


def _name_of(source: str) -> str:
    stem = _SUFFIX.sub("", Path(source.removeprefix("builtin:")).name, count=1)
    return re.sub(r"[^\w.-]+", "-", stem).strip(".-")[:60] or "data"


def _benchmark(
    name: str, table: BenchmarkSettings, config: Config, choice: Choice, as_format_1: bool
) -> Benchmark:
    settings = config.eval
    options = {
        key: getattr(table, key) or getattr(config.data, key) for key in ReadOptions.model_fields
    }
    source = with_default_seed(table.data, BENCHMARK_SEED)
    readings = read(source, config.reading, ReadOptions(**options), config.agent.prompt)
    examples = readings.examples(as_format_1)
    examples = subset(examples, choice.size or table.size or settings.size, settings.seed)
    temperature = settings.temperature if choice.temperature is None else choice.temperature
    samples = choice.samples or table.samples or settings.samples
    return Benchmark(
        name,
        table.data,
        tuple(examples),
        samples or _usual_samples(name, temperature),
        Sampling(temperature, settings.top_p),
        as_format_1 or not readings.differ,
    )


def _validation(target: EvalTarget, choice: Choice, as_format_1: bool) -> Benchmark:
    """Return the validation split, asked as training asks it: greedily, once."""
    config = target.config
    if target.run:
        as_format_1 = target.run.ledger.header.reads_as_format_1
    problems = load_problems(config, as_format_1=as_format_1)
    if not problems.validation:
        raise UserError("the config holds no problems out for validation: use --data FILE")
    digest = data_digest(problems.train, problems.validation)
    if target.run and digest != target.run.ledger.header.data:
        raise UserError(
            f"{target.run.folder} was trained with other data, or another validation split: "
            "set the data keys back and restore the files, or use --data FILE"
        )
    temperature = choice.temperature or 0.0
    return Benchmark(
        VALIDATION,
        config.data.validation or f"held out of {config.data.train}",
        tuple(subset(problems.validation, choice.size, config.eval.seed)),
        choice.samples or _usual_samples(VALIDATION, temperature),
        Sampling(temperature, config.eval.top_p if temperature else 1.0),
        problems.are_as_format_1,
    )


def _usual_samples(name: str, temperature: float) -> int:
    if temperature == 0:
        return 1
    return AIME_SAMPLES if _AIME.search(name) else SAMPLES
