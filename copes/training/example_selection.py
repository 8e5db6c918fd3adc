"""Finds the rows that can be learned from, holds some out, and deals the rest into batches."""

import logging
import math
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from itertools import accumulate

from copes.data.example import Example
from copes.data.reading import report_left_out
from copes.data.rows import UnusableRow
from copes.data.splitting import fingerprint
from copes.envs.demonstration import Demonstrations
from copes.envs.spec import EnvironmentSpec
from copes.errors import UserError
from copes.utils import progress
from copes.utils.seeds import derive_seed
from copes.weights.reading import MAX_EXAMPLE_TOKENS

HELD_OUT_SHARE = 1 / 8
# A batch and the held-out examples have to fit into one lesson together.
BATCH_LOAD, HELD_OUT_LOAD = 0.75, 0.25
# A lesson's memory is bounded by its learned tokens, and also by these.
MAX_LESSON_ROWS, MAX_LESSON_TOKENS = 2048, 2**20

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Examples:
    batches: tuple[tuple[Example, ...], ...]
    held_out: tuple[Example, ...]
    """They decide when to stop, and are learned last. Validation's problems have no part in it."""

    def __len__(self) -> int:
        return len(self.held_out) + sum(map(len, self.batches))


def select_examples(
    problems: Sequence[Example], spec: EnvironmentSpec, column: str, seed: int
) -> Examples:
    """Return the usable examples among the training problems, and report the others."""
    if not (rows := [each for each in problems if each.target]):
        raise UserError(
            f"no training row has anything in the column {column!r}: set data.target to the column "
            "with what the model should write"
        )
    loads = _loads(rows, spec)
    if untargeted := len(problems) - len(rows):
        log.info("%d training rows have no target, and serve only the rewards", untargeted)
    # Copies of a problem lie side by side in this order, so that they are held out together.
    order = sorted(loads, key=lambda at: derive_seed(seed, f"example {fingerprint(rows[at])}"))
    most = math.ceil(HELD_OUT_SHARE * (len(order) - 1))
    totals = accumulate(loads[at] for at in order[:most])
    count = min(max(sum(total <= HELD_OUT_LOAD for total in totals), 1), most)
    held_out, rest = order[:count], order[count:]
    batches = min(math.ceil(sum(loads[at] for at in rest) / BATCH_LOAD), len(rest))
    return Examples(
        tuple(tuple(rows[at] for at in rest[first::batches]) for first in range(batches)),
        tuple(rows[at] for at in held_out),
    )


def _loads(rows: Sequence[Example], spec: EnvironmentSpec) -> dict[int, float]:
    """Return the share of a lesson that each usable row takes, by its position."""
    loads, faults = {}, []
    with (
        closing(Demonstrations(spec)) as demonstrations,
        progress.counting("checking the examples", len(rows)) as advance,
    ):
        for at, row in enumerate(rows):
            try:
                runs = demonstrations.runs(row)
            except UnusableRow as fault:
                faults.append((row.place, str(fault)))
            else:
                learned = sum(len(tokens) for role, tokens in runs if role == "model")
                whole = sum(len(tokens) for _, tokens in runs)
                shares = learned / MAX_EXAMPLE_TOKENS, whole / MAX_LESSON_TOKENS
                loads[at] = max(*shares, 1 / MAX_LESSON_ROWS)
            advance()
    if not loads:
        raise UserError(f"no row's target can be learned; {faults[0][0]}: {faults[0][1]}")
    if faults:
        report_left_out(faults, "is left out of the examples")
        log.warning("%d of %d targets cannot be learned", len(faults), len(rows))
    return loads
