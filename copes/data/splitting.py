"""Seeded splits and samples. They rest on a hash, so no library's version can change them."""

import hashlib
import json
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

from copes.data.example import Example
from copes.errors import UserError


def identity(example: Example) -> str:
    """Return what is equal for copies of a problem."""
    if example.key:  # The user's code gets the whole row, in which any column may matter.
        return json.dumps(json.loads(example.key.partition(" ")[2]), sort_keys=True)
    return " ".join(" ".join(example.texts).casefold().split())


def fingerprint(example: Example) -> str:
    """Return a short digest that is equal for copies of a problem."""
    return hashlib.sha256(identity(example).encode(errors="replace")).hexdigest()[:16]


class UsedRows(NamedTuple):
    """The `fingerprint` of each row that earlier runs trained on, or only validated on."""

    trained: frozenset[str] = frozenset()
    validated: frozenset[str] = frozenset()


NO_ROWS = UsedRows()


def split(
    examples: Sequence[Example],
    validation_size: float,
    seed: int,
    identity: Callable[[Example], str] = identity,
) -> tuple[list[Example], list[Example]]:
    """Hold out a count (an int) or a share (a float) of each subject, keeping the order.

    Copies of a question stay on one side. Where they do not fit the count, it falls short.
    """
    size = validation_count(validation_size, len(examples))
    copies = defaultdict(list)
    for example in examples:
        copies[identity(example)].append(example)
    order = sorted(copies, key=lambda question: _rank(copies[question][0].key or question, seed))
    quotas = _quotas(Counter(example.subject or "" for example in examples), size)
    held: set[str] = set()
    room = size
    for by_quota in (True, False):  # The second pass fills what copies left open.
        for question in order:
            count, subject = len(copies[question]), copies[question][0].subject or ""
            if question not in held and count <= (quotas[subject] if by_quota else room):
                held.add(question)
                quotas[subject] -= count
                room -= count
    if size and not held:
        raise UserError(
            f"every question occurs more often than data.validation_size {validation_size} allows: "
            "raise it, or name a validation file"
        )
    train: list[Example] = []
    validation: list[Example] = []
    for example in examples:
        (validation if identity(example) in held else train).append(example)
    return train, validation


def split_unseen(
    examples: Sequence[Example], validation_size: float, seed: int, used: UsedRows
) -> tuple[list[Example], list[Example]]:
    """Split as `split` does, but hold out nothing that was trained on, even if that leaves too few.

    New rows give their share, and those that were held out before give the rest. If these are too
    few, up to half of the new rows make up for it, since they are what there is to learn from.
    """
    size, names = validation_count(validation_size, len(examples)), list(map(fingerprint, examples))
    unseen = [pair for pair in zip(examples, names, strict=True) if pair[1] not in used.trained]
    old = [each for each, name in unseen if name in used.validated]
    new = [each for each, name in unseen if name not in used.validated]
    share = size * len(new) // len(examples)
    held = _held_out(new, max(share, min(size - len(old), len(new) // 2)), seed)
    held += _held_out(old, size - len(held), seed)
    taken = set(map(fingerprint, held))
    train = [each for each, name in zip(examples, names, strict=True) if name not in taken]
    return train, [each for each, name in zip(examples, names, strict=True) if name in taken]


def _held_out(examples: list[Example], size: int, seed: int) -> list[Example]:
    if size >= len(examples):
        return list(examples)
    with suppress(UserError):  # Each may have more copies than fit.
        return split(examples, size, seed)[1]
    return []


def subset(examples: Sequence[Example], size: int | None, seed: int) -> list[Example]:
    """Return a random `size` of the examples in their order, or all if there are no more."""
    order = sorted(range(len(examples)), key=lambda index: _rank(str(index), seed))
    return [examples[index] for index in sorted(order[:size])]


def validation_count(validation_size: float, total: int) -> int:
    """Return the number of problems that a count or a share of `total` stands for."""
    is_share = 0 < validation_size < 1
    if not is_share and (validation_size < 0 or validation_size % 1):
        raise UserError(
            f"data.validation_size is {validation_size}: give a count, or a share below 1"
        )
    size = max(1, round(validation_size * total)) if is_share else int(validation_size)
    if size >= total:
        raise UserError(
            f"data.validation_size {validation_size} leaves none of the {total} problems to "
            "train on: lower it"
        )
    return size


def _quotas(subjects: Counter[str], size: int) -> dict[str, int]:
    """Divide `size` among the subjects by the method of the largest remainder."""
    total = subjects.total()
    quotas = {subject: count * size // total for subject, count in subjects.items()}
    by_remainder = sorted(subjects, key=lambda name: (-(subjects[name] * size % total), name))
    for subject in by_remainder[: size - sum(quotas.values())]:
        quotas[subject] += 1
    return quotas


def _rank(key: str, seed: int) -> bytes:
    return hashlib.sha256(f"{seed} {key}".encode()).digest()
