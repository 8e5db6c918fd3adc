"""A run's training and validation problems, and each step's batch."""

import logging
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from copes.config.schema import Config
from copes.data import split, subset
from copes.data.digest import data_digest
from copes.data.example import Example
from copes.data.generators import VALIDATION_SEED, with_default_seed
from copes.data.reading import Rows as Rows
from copes.data.reading import read_examples
from copes.data.splitting import (
    NO_ROWS,
    UsedRows,
    fingerprint,
    identity,
    split_unseen,
    validation_count,
)
from copes.envs.factory import FIX, PromptLengths
from copes.errors import UserError
from copes.utils.seeds import derive_seed

MAX_DEFAULT_VALIDATION = 750
SEEDED_PROBLEMS = 2000
# Fewer different rows than this are taken for a game's settings, such as its levels.
MIN_DISTINCT = 10

Sides = tuple[list[Example], list[Example]]
"""The training problems, and the validation problems."""

log = logging.getLogger(__name__)


@dataclass
class Problems:
    train: tuple[Example, ...]
    validation: tuple[Example, ...]
    batch_size: int
    seed: int
    digest: str = ""
    """Names the problems as they were read and split, before any was left out for its length."""
    is_seeded: bool = False
    """Whether both sides have the same rows, from which each episode's seed makes a problem."""
    _epoch: int = -1
    _order: list[int] = field(default_factory=list)

    def batch(self, step: int) -> tuple[Example, ...]:
        """Return the training batch for `step`, counted from 1. An epoch repeats no problem."""
        epoch, position = divmod(step - 1, len(self.train) // self.batch_size)
        if epoch != self._epoch:
            self._epoch = epoch
            self._order = sorted(
                range(len(self.train)), key=lambda row: derive_seed(self.seed, "batch", epoch, row)
            )
        start = position * self.batch_size
        return tuple(self.train[row] for row in self._order[start : start + self.batch_size])


def load_problems(
    config: Config,
    train_rows: Rows | None = None,
    validation_rows: Rows | None = None,
    began: str | None = None,
    used: UsedRows = NO_ROWS,
) -> Problems:
    """Read and split the data. Rows that are given stand in for the config's sources.

    `began` is the digest of a stored run's problems. A run that began with copies of a row on both
    sides goes on so, since it has already trained on them. `used` has the rows of the runs that
    this one continues.
    """
    data = config.data
    if config.environment and data.train is None and train_rows is None:
        train_rows = [{"prompt": ""}] * SEEDED_PROBLEMS  # As in TRL, `reset` makes the problem.
    if (source := data.train if train_rows is None else train_rows) is None:
        raise UserError("data.train is not set: give it in the TOML or with --set data.train=FILE")
    train = read_examples(source, config.reading, data, config.agent.prompt)
    validation, size = read_validation(config, validation_rows, used.trained), data.validation_size
    disjoint: Sides | None
    if validation is None:
        size = min(len(train) // 10, MAX_DEFAULT_VALIDATION) if size is None else size
        if used.trained and not used.trained.isdisjoint(map(fingerprint, train)):
            disjoint = as_given = _split_unseen(train, size, data.split_seed, used)
        else:
            as_given = split(train, size, data.split_seed, lambda each: each.key or identity(each))
            disjoint = (
                _split_keeping_copies_together(train, size, data.split_seed)
                if train[0].key
                else as_given
            )
    else:
        as_given, disjoint = (train, validation), _remove_overlap(train, validation)
    if disjoint and disjoint != as_given and began and began == data_digest(*as_given):
        if shared := len(as_given[1]) - len(_without(as_given[1], as_given[0])):
            log.warning(
                "this run began with %d validation problems that it also trains on, which flatters "
                "its scores: a new run holds them out",
                shared,
            )
        disjoint = as_given
    elif disjoint and validation is not None:
        _report_overlap(len(train) - len(disjoint[0]), len(train))
    train, validation = disjoint or as_given
    if config.batch_size > len(train) and "batch_size" not in config.auto_sizes:
        log.warning("there are only %d training problems, so each batch has them all", len(train))
    seed = config.seed
    batch_size = min(config.batch_size, len(train))
    digest = data_digest(train, validation)
    return Problems(tuple(train), tuple(validation), batch_size, seed, digest, disjoint is None)


def read_validation(
    config: Config, rows: Rows | None = None, trained: frozenset[str] = frozenset()
) -> list[Example] | None:
    """Return the validation problems, or None if they are to be held out of the training data."""
    data = config.data
    named = data.validation and with_default_seed(data.validation, VALIDATION_SEED)
    if (source := named if rows is None else rows) is None:
        return None
    examples = read_examples(source, config.reading, data, config.agent.prompt)
    if trained:
        total, examples = len(examples), [e for e in examples if fingerprint(e) not in trained]
        if count := total - len(examples):
            log.warning(
                "%d of %d validation problems are left out, since an earlier run trained on them",
                count,
                total,
            )
    if (size := data.validation_size) is None:
        return examples
    count = size if isinstance(size, int) else max(1, round(size * len(examples)))
    return subset(examples, count, data.split_seed)


def copies_among(examples: Sequence[Example]) -> list[list[int]]:
    """Return the positions of each problem that occurs more than once. A game's settings do not."""
    positions = defaultdict(list)
    for position, example in enumerate(examples):
        positions[identity(example)].append(position)
    if examples[0].key and len(positions) < MIN_DISTINCT:
        return []
    return [each for each in positions.values() if len(each) > 1]


def _split_unseen(rows: list[Example], size: float, seed: int, used: UsedRows) -> Sides:
    train, validation = split_unseen(rows, size, seed, used)
    if len(validation) < (wanted := validation_count(size, len(rows))):
        log.warning(
            "validation has %d problems and not %d, since it takes none that an earlier run "
            "trained on: for more, name other rows as data.validation",
            len(validation),
            wanted,
        )
    return train, validation


def _split_keeping_copies_together(rows: list[Example], size: float, seed: int) -> Sides | None:
    """Split whole rows with their copies on one side, or return None if they are only settings."""
    copies, count = Counter(map(identity, rows)), validation_count(size, len(rows))
    if not count or min(copies.values()) <= count:
        return split(rows, count, seed)
    if len(copies) < MIN_DISTINCT:
        return None
    train, validation = split(rows, len(rows) // MIN_DISTINCT, seed)
    log.info("%d rows are held out with their copies, and %d are validated", len(validation), count)
    return train, subset(validation, count, seed)


def _remove_overlap(train: list[Example], validation: list[Example]) -> Sides | None:
    """Take validation's problems out of training, or return None if the rows are only settings."""
    rest = _without(train, validation)
    if not rest and train[0].key and len(set(map(identity, train))) < min(len(train), MIN_DISTINCT):
        return None
    return rest, validation


def _without(examples: list[Example], others: list[Example]) -> list[Example]:
    taken = set(map(identity, others))
    return [each for each in examples if identity(each) not in taken]


def _report_overlap(count: int, total: int) -> None:
    if count == total:
        raise UserError(
            "every training problem is also a validation problem: name other validation data, or "
            "unset data.validation to hold some out"
        )
    if count:
        log.warning(
            "%d of %d training problems are also validation problems, and are not trained on",
            count,
            total,
        )


def within_context(problems: Problems, lengths: PromptLengths) -> Problems:
    """Leave out the problems whose prompt fills the context."""

    def fitting(examples: tuple[Example, ...], name: str) -> tuple[Example, ...]:
        if not (places := lengths.too_long(examples)):
            return examples
        found = lengths.describe(examples, places, name)
        lengths.check_some_fit(examples, places, name)
        log.warning("%s. They are left out: to keep them, %s", found, FIX)
        return tuple(each for place, each in enumerate(examples) if place not in places)

    train = fitting(problems.train, "the training data")
    validation = fitting(problems.validation, "the validation data")
    batch_size = min(problems.batch_size, len(train))
    return replace(problems, train=train, validation=validation, batch_size=batch_size)
