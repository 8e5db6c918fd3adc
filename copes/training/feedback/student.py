"""Learns examples with the feedback term, from forward passes alone.

The projection's inputs do not depend on the term, so one reading serves many steps. Each is a
Newton step along the whitened gradient of the examples' log-likelihood.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch

from copes.rollouts.episode import Episode
from copes.runs.folder import Run
from copes.runs.ledger import Lesson
from copes.runs.validations import AFTER_EXAMPLES
from copes.strategy import Update
from copes.training.feedback.reader import Reader
from copes.training.feedback.solve import Whitening
from copes.training.feedback.tokens import Sample
from copes.training.preparation import RunContext
from copes.utils.seeds import derive_seed
from copes.weights.head import Head
from copes.weights.reading import MAX_EXAMPLE_TOKENS, Term
from copes.workers.pool import Pool

# These were tuned on the validation requests of tool routing and of argument filling.
DAMPING = 0.1
MAX_KL_PER_TOKEN = 0.2
# A reading has only the tokens that were likeliest then, so it serves for this many steps at most.
MAX_STEPS = 24
# A lesson ends after this many steps with no lower held-out loss.
PATIENCE = 4
LAST_LESSON_STEPS = 6
# A reading has served well if it foretold the held-out loss within this share of the lesson's gain.
MAX_SURPRISE = 0.1


class _Tokens:
    """A sample's log-probabilities among its candidates, as the projection's outputs change."""

    def __init__(self, head: Head, sample: Sample) -> None:
        self._head, self._reading, self.counts = head, sample.reading, sample.counts
        self._offsets = sample.reading.logprobs - head.logits(sample.reading)
        self.change = torch.zeros_like(sample.reading.outputs)
        self.logits = sample.reading.logprobs

    def logits_after(self, change: torch.Tensor) -> torch.Tensor:
        return self._offsets + self._head.logits(self._reading, self.change + change)

    def move(self, change: torch.Tensor) -> None:
        self.logits = self.logits_after(change)
        self.change += change


class _Fit(NamedTuple):
    change: torch.Tensor
    """The change of the projection's weight, as [inputs, outputs]."""
    loss: float
    """What the held-out loss among the candidates should now be."""
    has_converged: bool


class FeedbackStudent:
    def __init__(self, context: RunContext, run: Run, pool: Pool) -> None:
        self._seed = context.config.strategy.seed
        self._run = run
        self._pool = pool
        self._reader = Reader(context.plan, pool)

    def learn(self, number: int, batch: Sequence[Episode], held_out: Sequence[Episode]) -> Lesson:
        reader, seed = self._reader, derive_seed(self._seed, "lesson", number)
        sample = reader.read(batch, seed, MAX_EXAMPLE_TOKENS)
        before = reader.read(held_out, self._seed, MAX_EXAMPLE_TOKENS)
        if sample is None:  # The model is certain of every token already.
            loss = _engines_loss(before) if before else 0.0
            return replace(self._apply(number, reader.term()), loss_before=loss, loss=loss)
        old = reader.term()
        term, foretold, has_converged = reader.solve(
            _learned, old, reader.head, sample, before, reader.reference.inputs
        )
        lesson = replace(self._apply(number, term), tokens=int(sample.counts.sum()))
        if before is None or not (after := reader.read(held_out, self._seed, MAX_EXAMPLE_TOKENS)):
            return replace(lesson, loss_before=0.0, loss=0.0) if held_out else lesson
        was, now = _engines_loss(before), _engines_loss(after)
        if not now < was:
            undone = self._apply(number, old)
            return replace(undone, loss_before=was, loss=was, is_settled=True)
        surprise = _loss(after.reading.logprobs, after.counts) - foretold
        is_settled = has_converged and surprise <= MAX_SURPRISE * (was - now)
        return replace(lesson, loss_before=was, loss=now, is_settled=is_settled)

    def _apply(self, number: int, term: Term) -> Lesson:
        file = self._run.write_term(self._run.lesson_path(number), term)
        self._pool.apply(Update(AFTER_EXAMPLES, tensors=file))
        return Lesson(file)


def _learned(
    old: Term, head: Head, sample: Sample, held_out: Sample | None, reference: torch.Tensor
) -> tuple[Term, float, bool]:
    whitening = Whitening(sample, reference, DAMPING)
    fit = fitted(head, whitening, sample, held_out)
    return whitening.added_to(old, fit.change), fit.loss, fit.has_converged


def fitted(head: Head, whitening: Whitening, sample: Sample, held_out: Sample | None) -> _Fit:
    """Take steps on the sample, and return their sum up to the lowest held-out loss."""
    own, others = _Tokens(head, sample), held_out and _Tokens(head, held_out)
    total = torch.zeros(sample.reading.inputs.shape[1], sample.reading.outputs.shape[1])
    best = _Fit(total.clone(), _loss(others.logits, others.counts) if others else math.inf, True)
    best_step = 0
    for step in range(1, 1 + (MAX_STEPS if held_out else LAST_LESSON_STEPS)):
        chances = own.logits.softmax(-1)
        weights = -chances
        weights[:, 0] += 1
        direction = whitening.matrix @ head.errors(sample.reading, weights * own.counts[:, None])
        change = sample.reading.inputs @ direction
        if not change.any():
            break
        probe = 0.01 * float(sample.reading.residual.norm() / change.norm())
        rates = (own.logits_after(probe * change) - own.logits).double() / probe
        slope = float(own.counts.double() @ (weights * rates).sum(-1))
        centred = rates - (chances * rates).sum(-1, keepdim=True)
        curvature = float(own.counts.double() @ (chances * centred**2).sum(-1))
        if not (slope > 0 and curvature > 0):
            break
        largest = math.sqrt(2 * MAX_KL_PER_TOKEN * float(own.counts.sum()) / curvature)
        # A model that is sure and wrong has next to no curvature, so the step's length is bounded.
        size = min(slope / curvature, largest, 25 * probe)
        own.move(change.mul_(size))
        total.add_(direction, alpha=size)
        if held_out and others:
            others.move(held_out.reading.inputs @ direction * size)
            if (loss := _loss(others.logits, others.counts)) < best.loss:
                best, best_step = _Fit(total.clone(), loss, True), step
            elif step - best_step >= PATIENCE:
                break
    else:
        best = best._replace(has_converged=False)
    return best if held_out else _Fit(total, math.inf, True)


def _loss(logits: torch.Tensor, counts: torch.Tensor) -> float:
    return -float(counts @ logits.log_softmax(-1)[:, 0] / counts.sum())


def _engines_loss(sample: Sample) -> float:
    """Return the loss over the whole vocabulary, in nats a token."""
    return -float(sample.counts @ sample.reading.logprobs[:, 0] / sample.counts.sum())
