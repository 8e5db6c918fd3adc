"""Keeps seeded validation problems out of training, and records which rows a run trains on."""

import inspect
import json
import logging
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, replace

from copes.data.example import Example
from copes.data.splitting import fingerprint as fingerprint
from copes.data.splitting import identity
from copes.engines.protocol import Completion, Finish
from copes.envs.factory import BACKGROUND_THREADS, EnvironmentFactory
from copes.envs.libraries import LibraryGame
from copes.envs.openings import ALIKE_DRAWS, opening_of, state_of
from copes.envs.protocol import GREEDY, Environment, Observation
from copes.envs.spec import EnvironmentSpec
from copes.errors import CopesError, UserError
from copes.runs.folder import Run
from copes.runs.identity import original_problems
from copes.runs.problems import MIN_DISTINCT, Problems
from copes.runs.storage import Record, parse, read_lines, replace_file
from copes.utils import progress
from copes.utils.concurrency import DaemonExecutor
from copes.utils.seeds import derive_seed

TRAINED_ON = "trained-on.json"

# Enough to estimate how often a training seed gives a validation problem.
MIN_DRAWS = 64
# The largest share of an environment's draws that validation may take away from training.
MAX_HELD_SHARE = 0.5

log = logging.getLogger(__name__)


def settle_validation(
    problems: Problems, spec: EnvironmentSpec, seed: int, resumed: Run | None
) -> Problems:
    """Return the problems with training kept from those that validation draws by its `seed`.

    A resumed run keeps as many validation problems as it began with, or is refused.
    """
    began = _validation_size(resumed) if resumed else None
    if problems.validation and _is_generated_from_seeds(problems, spec):
        with (
            EnvironmentFactory(spec, starts_tools=False) as environments,
            progress.waiting("drawing the validation problems"),
        ):
            problems = _exclude_validation_openings(problems, environments, seed, began)
        problems = replace(problems, validation=problems.validation[:began])
    if resumed and began not in (None, len(problems.validation)):
        raise UserError(
            f"{resumed.folder} was validated on {began} problems, and {len(problems.validation)} "
            "are left without those that fill the context, so its scores would not compare: "
            "export it, and train the export with a new --out"
        )
    return problems


def _validation_size(run: Run) -> int | None:
    """Return the number of problems in the run's first validation, if it has had one."""
    validations = (row["validation"] for row in run.metrics.rows if "validation" in row)
    first: Record = next(validations, {})
    return len(first["scores"]) if "scores" in first else first.get("episodes")


def _is_generated_from_seeds(problems: Problems, spec: EnvironmentSpec) -> bool:
    """Tell whether the seed makes each problem, so that different rows hold nothing out."""
    if spec.user_class is None and spec.rollout is None:
        return False
    columns = {name for each in (*problems.train, *problems.validation) for name in each.row}
    if problems.is_seeded or "seed" in columns or isinstance(spec.user_class, LibraryGame):
        return True
    reset = getattr(spec.user_class, "reset", None)
    if not callable(reset):
        return False
    return inspect.signature(reset).parameters.keys() - {"self", "options"} == {"seed"}


def _exclude_validation_openings(
    problems: Problems, environments: EnvironmentFactory, seed: int, began: int | None
) -> Problems:
    validation = problems.validation
    draws = _Draws(environments, validation, seed)
    threads = DaemonExecutor(BACKGROUND_THREADS)
    try:
        openings = list(threads.map(draws.opening, range(ALIKE_DRAWS)))
        if len(set(openings)) == len(set(map(identity, validation))) == 1:
            return problems
        openings += threads.map(draws.opening, range(ALIKE_DRAWS, max(len(validation), MIN_DRAWS)))
    finally:
        threads.shutdown()
    distinct, count = len(set(openings) - {None}), _max_held_out(openings, len(validation))
    if count < len(validation) or distinct < MIN_DISTINCT:
        seen: dict[str | None, int] = {}
        pairs = ((seen.setdefault(each, n), n) for n, each in enumerate(openings) if each)
        alike = next((pair for pair in pairs if pair[0] != pair[1]), None)
        if alike is None or not draws.are_one_problem(*alike):
            return problems  # More than the opening makes these games, and their seeds differ.
        if distinct < MIN_DISTINCT or not count or count < (began or 0):
            log.warning(
                "validation and training share their %d openings, and differ only in their seeds: "
                "if an opening is the whole problem, give the problems as rows of a new run",
                distinct,
            )
            return problems
        log.info(
            "the environment has few problems, so validation takes %d and not %d, to leave "
            "training half of them",
            count,
            len(validation),
        )
    avoided = frozenset(filter(None, openings[:count]))
    train = tuple(replace(each, avoided=avoided) for each in problems.train)
    return replace(problems, train=train, validation=validation[:count])


@dataclass(frozen=True)
class _Draws:
    """Starts validation's problems as validation does, and further ones beyond their number.

    A failure is left to the validation itself, which tries again and reports it.
    """

    environments: EnvironmentFactory
    examples: Sequence[Example]
    seed: int

    def opening(self, number: int) -> str | None:
        with suppress(CopesError), self._started(number) as (_, first, _):
            return opening_of(first)
        return None

    def are_one_problem(self, one: int, other: int) -> bool:
        """Tell whether two draws that open alike hide nothing in which they differ."""
        states = []
        with suppress(CopesError):
            for number in (one, other):
                with self._started(number) as (episode, _, seed):
                    states.append(state_of(getattr(episode.log, "instance", None), seed))
            if states[0] == states[1] or states[0].values != states[1].values:
                return states[0] == states[1]
            # Only their generators differ, which matters only if the game has a second turn.
            user_class = self.environments.user_class
            if user_class:
                return not user_class.tools
            with self._started(one) as (episode, _, _):
                return episode.step(Completion((), Finish.LENGTH)).result() is None
        return False

    @contextmanager
    def _started(self, number: int) -> Iterator[tuple[Environment, Observation, object]]:
        example = self.examples[number % len(self.examples)]
        seed = derive_seed(self.seed, "sample", number, 0)
        if number >= len(self.examples) and type(example.row.get("seed")) is int:
            example = replace(example, row={**example.row, "seed": seed % 2**32})
        with closing(self.environments.open(example, GREEDY, seed)) as episode:
            yield episode, episode.reset().result(), example.row.get("seed", seed % 2**32)


def _max_held_out(openings: Sequence[str | None], wanted: int) -> int:
    """Return how many of the first draws can be held out within `MAX_HELD_SHARE` of all draws."""
    totals, held = Counter(openings), Counter[str]()
    hits = 0  # The draws whose opening is also that of another draw among those held out.
    for count, opening in enumerate(openings[:wanted]):
        if opening:
            held[opening] += 1
            hits += {1: totals[opening] - 1, 2: 1}.get(held[opening], 0)
        if hits > MAX_HELD_SHARE * len(openings):
            return count
    return wanted


def save_trained_on(run: Run, problems: Problems, earlier: frozenset[str]) -> None:
    """Keep a digest of each training row, since the rows may move or have come from Python.

    `earlier` has those of the runs that this one continues.
    """
    stored = {"data": run.ledger.header.data, "problems": sorted(_fingerprints(problems) | earlier)}
    replace_file(run.folder / TRAINED_ON, json.dumps(stored) + "\n")


def trained_on(run: Run) -> frozenset[str] | None:
    """Return the `fingerprint` of each row of the run's training data, or None if that is lost."""
    stored = next(map(parse, read_lines(run.folder / TRAINED_ON)), None) or {}
    if stored.get("data") == run.ledger.header.data and isinstance(stored.get("problems"), list):
        return frozenset(map(str, stored["problems"]))
    with suppress(UserError):
        if problems := original_problems(run.ledger.header, run.config()):
            return _fingerprints(problems)
    return None


def _fingerprints(problems: Problems) -> frozenset[str]:
    return frozenset() if problems.is_seeded else frozenset(map(fingerprint, problems.train))
