"""What is evaluated, on which problems, how often, and at what temperature."""

import logging
import math
import os
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from copes.config.environment import NO_FUNCTIONS, Functions
from copes.config.loading import Source, check_secrets, load_config
from copes.config.plan import open_base, resolve
from copes.config.schema import OWN_TASK_KEYS, Config
from copes.config.tables import BenchmarkSettings
from copes.data import ReadOptions, read_examples, subset
from copes.data.example import WHOLE_ROWS, Example
from copes.data.fields import field_names
from copes.data.generators import BENCHMARK_SEED, with_default_seed
from copes.envs.protocol import Sampling
from copes.errors import UserError
from copes.rollouts.episode import Place
from copes.runs.ancestry import inherited_adapter
from copes.runs.folder import CONFIG, Run, is_run
from copes.runs.held_out import fingerprint, trained_on
from copes.runs.identity import original_problems
from copes.runs.problems import Rows, load_problems, read_validation
from copes.runs.validations import step_name
from copes.workers.history import History
from copes.workers.replica import ReplicaSpec

SAMPLES = 32
AIME_SAMPLES = 256
VALIDATION = "validation"
FROM_PYTHON = "rows from Python"

# A benchmark's name is also that of its file of generations.
NAME = re.compile(r"\w[\w.-]{0,59}")
_AIME = re.compile(r"(?<![a-z])aime(?![a-z])", re.IGNORECASE)
_SUFFIX = re.compile(r"(\.(jsonl?|ndjson|[ct]sv|txt|parquet))?(\.gz)?$", re.IGNORECASE)

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class EvalTarget:
    config: Config
    run: Run | None = None
    step: int = 0
    functions: Functions = field(default_factory=dict)
    config_run: Run | None = None
    """The run whose config this is, which may have kept its validation problems."""

    @classmethod
    def find(
        cls,
        name: str,
        source: Source,
        overrides: Mapping[str, Any],
        step: int | str | None,
        functions: Functions = NO_FUNCTIONS,
    ) -> "EvalTarget":
        """Find what to evaluate. `source` is a preset or TOML file, which replaces a run's own."""
        folder = Path(os.path.expanduser(name))
        if not name or not is_run(folder):
            if step is not None:
                raise UserError(f"{name} is not a run's folder, so it has no steps: drop --step")
            tables = {key.partition(".")[0] for key in overrides}
            if source is None and not tables & {"task", "judge", *OWN_TASK_KEYS}:
                raise UserError(
                    f"{name} is not a run's folder, so the task is not known: "
                    "add --task math or --task qa, or --config PRESET_OR_TOML"
                )
            config = load_config(source, {**overrides, "model": name})
            return cls(config, functions=functions, config_run=_run_of(source))
        run = Run.open(folder)
        if source is None:
            config = check_secrets(run.config(**overrides))
        else:
            config = load_config(source, {"model": run.config().model, **overrides})
        trainable = run.trainable()
        dtypes = {trainable.dtype, *(spec.dtype for spec in trainable.base_layout)}
        if config.dtype != "auto" and dtypes != {config.dtype}:
            raise UserError(
                f"{name} was not trained in {config.dtype}: "
                "unset dtype, or export the step and evaluate the export"
            )
        return cls(config, run, run.find_step("last" if step is None else step), functions, run)

    @property
    def label(self) -> str:
        if self.run is None:
            names = filter(None, (self.config.model, self.config.adapter.init))
            return " with ".join(Path(name).name for name in names)
        return f"{self.run.folder.resolve().name}, {step_name(self.step)}"

    def load(self) -> "LoadedTarget":
        if self.run:
            spec = self.run.plan(self.config, for_training=False).replica_spec(self.functions)
            return LoadedTarget(
                spec, self.run.history(self.step), self.run.ledger.anchor(self.step)
            )
        base = open_base(self.config)
        inherited = inherited_adapter(self.config, base)
        plan = resolve(self.config, base, for_training=False, inherited=inherited)
        weights = plan.base.digest() if plan.base.stored else f"served {self.config.model}"
        if plan.adapter:
            weights += f"+{plan.adapter.initial_checksum}"
        return LoadedTarget(plan.replica_spec(self.functions), History(), weights)


def _run_of(source: Source) -> Run | None:
    """Return the run whose folder or `config.toml` is given as the config, if one is."""
    if not isinstance(source, str | os.PathLike):
        return None
    path = Path(os.path.expanduser(source))
    folder = path.parent if path.name == CONFIG else path
    return Run.open(folder) if is_run(folder) else None


@dataclass(frozen=True)
class LoadedTarget:
    spec: ReplicaSpec
    history: History
    weights: str
    """A digest of the weights, so that the model or the run may move."""


@dataclass(frozen=True)
class Benchmark:
    name: str
    source: str
    examples: tuple[Example, ...]
    samples: int
    sampling: Sampling
    too_long: frozenset[int] = frozenset()
    """The problems whose prompt fills the context. They are neither asked nor scored."""
    trained_on: frozenset[int] | None = None
    """The problems that are in the run's training data, or None if that is not known."""

    @property
    def problems(self) -> list[int]:
        """Return the numbers of the problems that are asked."""
        return [number for number in range(len(self.examples)) if number not in self.too_long]

    @property
    def places(self) -> tuple[Place, ...]:
        """Return every episode's place, by problem, so that samples share a cached prompt."""
        return tuple(Place(problem, n) for problem in self.problems for n in range(self.samples))


@dataclass(frozen=True)
class Choice:
    """The options of `copes eval` or `copes.evaluate`, which take precedence over the config."""

    data: Sequence[str] = ()
    """The benchmarks to run, each as `SOURCE`, `NAME=SOURCE` or a name from the config."""
    validation: bool = False
    samples: int | None = None
    size: int | None = None
    temperature: float | None = None
    rows: Mapping[str, Rows] = field(default_factory=dict)
    """Benchmarks that were passed in Python, by name."""
    held_out: Rows | str | os.PathLike[str] | None = None
    """Validation problems that were passed in Python, in place of the config's."""

    def __post_init__(self) -> None:
        for name, count in ("samples", self.samples), ("size", self.size):
            if count is not None and (not isinstance(count, int) or count < 1):
                raise UserError(f"{name} is {count!r:.40}: give a whole number from 1 up")
        if not 0 <= (self.temperature or 0) < math.inf:
            raise UserError(
                f"the temperature cannot be {self.temperature}: give a number from 0 up"
            )


def load_benchmarks(target: EvalTarget, choice: Choice) -> list[Benchmark]:
    """Read the chosen benchmarks."""
    config = target.config
    if config.environment and not (config.eval.benchmarks or choice.data or choice.rows):
        choice = replace(choice, validation=True)  # An environment makes its own problems.
    tables = _selected_benchmarks(config, choice)
    benchmarks = [_benchmark(name, table, config, choice) for name, table in tables.items()]
    if choice.validation:
        benchmarks.insert(0, _validation(target, choice))
    return _with_trained_on(benchmarks, target.config_run) if target.config_run else benchmarks


def _with_trained_on(benchmarks: list[Benchmark], run: Run) -> list[Benchmark]:
    if (known := trained_on(run)) is None:
        log.warning(
            "the training data of %s is gone or has changed, so these scores may include rows that "
            "it trained on: restore the data, or run its training script again",
            run.folder,
        )
        return benchmarks

    def places(examples: Sequence[Example]) -> frozenset[int]:
        return frozenset(n for n, example in enumerate(examples) if fingerprint(example) in known)

    return [replace(each, trained_on=places(each.examples)) for each in benchmarks]


def _selected_benchmarks(config: Config, choice: Choice) -> dict[str, BenchmarkSettings]:
    known = config.eval.benchmarks
    named = list(known.items())
    if choice.data or choice.validation or choice.rows:
        defaults = Counter(map(_default_name, choice.data))
        named = [
            _parse_data_option(given, known, defaults[_default_name(given)] > 1)
            for given in choice.data
        ]
        named += [(name, BenchmarkSettings(data=FROM_PYTHON)) for name in choice.rows]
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


def _parse_data_option(
    given: str, known: dict[str, BenchmarkSettings], is_ambiguous: bool
) -> tuple[str, BenchmarkSettings]:
    if given in known:
        return given, known[given]
    name, equals, source = given.partition("=")
    if not equals or os.path.exists(given) or not NAME.fullmatch(name):
        name = _default_name(given)
        if is_ambiguous:
            name = _default_name(f"{Path(given).absolute().parent.name}-{name}")
        return name, BenchmarkSettings(data=given)
    table = known.get(name) or BenchmarkSettings(data=source)
    return name, table.model_copy(update={"data": source})


def _default_name(source: str) -> str:
    stem = _SUFFIX.sub("", Path(source.removeprefix("builtin:")).name, count=1)
    return re.sub(r"[^\w.-]+", "-", stem).strip(".-")[:60] or "data"


def _benchmark(name: str, table: BenchmarkSettings, config: Config, choice: Choice) -> Benchmark:
    settings = config.eval
    options = {
        key: getattr(table, key) or getattr(config.data, key) for key in ReadOptions.model_fields
    }
    source = choice.rows.get(name, with_default_seed(table.data, BENCHMARK_SEED))
    examples = read_examples(source, config.reading, ReadOptions(**options), config.agent.prompt)
    examples = subset(examples, choice.size or table.size or settings.size, settings.seed)
    temperature = settings.temperature if choice.temperature is None else choice.temperature
    samples = choice.samples or table.samples or settings.samples
    return Benchmark(
        name,
        table.data,
        tuple(examples),
        samples or _default_samples(name, temperature),
        Sampling(temperature, settings.top_p),
    )


def _validation(target: EvalTarget, choice: Choice) -> Benchmark:
    """Return the validation split, asked as training asks it: greedily, once."""
    config = target.config
    source, examples = _validation_problems(target, choice)
    temperature = choice.temperature or 0.0
    return Benchmark(
        VALIDATION,
        source,
        tuple(subset(examples, choice.size, config.eval.seed)),
        choice.samples or _default_samples(VALIDATION, temperature),
        Sampling(temperature, config.eval.top_p if temperature else 1.0),
    )


def _validation_problems(target: EvalTarget, choice: Choice) -> tuple[str, Sequence[Example]]:
    """Return the validation problems' source, and the problems."""
    config, run = target.config, target.run
    if (given := choice.held_out) is not None:
        source = os.fspath(given) if isinstance(given, str | os.PathLike) else FROM_PYTHON
        return source, read_examples(given, config.reading, config.data, config.agent.prompt)
    trained = target.config_run
    kept = trained.held_out() if trained else None
    origin = config.data.train or config.environment
    source = config.data.validation or (f"held out of {origin}" if origin else FROM_PYTHON)
    if kept and trained and (config.data.train is None or _reads_alike(config, trained.config())):
        # Prefer the data files, since the run's JSON cannot hold every value that a row can have.
        with suppress(UserError):
            if read := original_problems(trained.ledger.header, config):
                is_cut = config.reading == WHOLE_ROWS and len(kept) < len(read.validation)
                return source, kept if is_cut else read.validation
        return source, kept
    if run and not origin:
        raise UserError(
            f"{run.folder} got its data from Python, and has kept no validation problems: run its "
            "script again, which keeps them and trains no further, or use --data FILE"
        )
    if run is None:
        if named := read_validation(config):
            return source, named
        problems = load_problems(config, began=trained.ledger.header.data if trained else None)
    elif original := original_problems(run.ledger.header, config):
        problems = original
    else:
        raise UserError(
            f"{run.folder} was trained with other data, another validation split, or a release "
            "that read its rows otherwise: set the data keys back and restore the files, or use "
            "--data FILE"
        )
    if not problems.validation:
        raise UserError("the config holds no problems out for validation: use --data FILE")
    return source, problems.validation


def _reads_alike(config: Config, other: Config) -> bool:
    has_same_fields = field_names(config.agent.prompt) == field_names(other.agent.prompt)
    return has_same_fields and (config.data, config.reading) == (other.data, other.reading)


def _default_samples(name: str, temperature: float) -> int:
    if temperature == 0:
        return 1
    return AIME_SAMPLES if _AIME.search(name) else SAMPLES
