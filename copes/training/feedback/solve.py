"""One natural-gradient step on the feedback projection, from the values that an engine read.

Below, X has the projection's inputs and E the errors at its outputs, with a row for each token.
"""

import math

import torch

from copes.errors import CopesError
from copes.training.feedback.tokens import Sample
from copes.weights.head import Head
from copes.weights.reading import Reading, Term

# These were tuned on the validation requests of tool routing, and on games.
# The ridge of the whitening is this share of the inputs' variance where the model has a choice,
# and at least that share of their mean square. In a game, the variance is a few percent of that.
DAMPING, MIN_DAMPING = 0.06, 0.001
# The reference text weighs this many times as much as the sample, however large that is.
REFERENCE_WEIGHT = 4
# The ridge of the regression over episodes, as a share of their gradients' mean square.
EPISODE_DAMPING = 0.3

# The search for the step's size ends when its KL divergence is within this factor of the target.
KL_TOLERANCE = 1.1
MAX_SEARCHES = 8
# The similarities of tokens are computed for this many of them at a time.
BLOCK_TOKENS = 256


class Whitening:
    """Turns errors at the sample's tokens into a change of the projection.

    That is the change whose outputs come closest to the errors, while those on the `reference`,
    which has the projection's inputs on other text, stay as they are.
    """

    def __init__(self, sample: Sample, reference: torch.Tensor, damping: float) -> None:
        """The ridge is `damping` times the mean square of the inputs."""
        # Equal tokens were read once, and count as often as they were written.
        roots = sample.counts.sqrt()[:, None]
        own = sample.reading.inputs * roots
        self._ridge = damping * float(own.square().sum()) / own.shape[1]
        weight = REFERENCE_WEIGHT * sample.counts.sum() / len(reference)
        self._inputs = inputs = torch.cat([own, reference * weight.sqrt()])
        del own
        # Of the two forms of the same solve, the one with the smaller system is taken.
        is_dual = len(inputs) < inputs.shape[1]
        gram = inputs @ inputs.T if is_dual else inputs.T @ inputs
        gram.diagonal().add_(self._ridge)
        if is_dual:
            solved = torch.linalg.solve_ex(gram, inputs)[0][: len(roots)].div_(roots).T
        else:
            solved = torch.linalg.solve_ex(gram, sample.reading.inputs.T)[0]
        self.matrix: torch.Tensor = solved
        """`(X.T @ X + ridge)^-1 @ X.T`, with a column for each token."""
        if not solved.isfinite().all():
            raise CopesError(
                "the model's activations are not finite, so the step was dropped: use bfloat16 or "
                "float32 as the dtype"
            )

    def added_to(self, term: Term, change: torch.Tensor) -> Term:
        """Return the term of the same rank that is closest to the sum, on inputs like these.

        `change` is [inputs, outputs], and is overwritten. The ridge stands for other inputs, so
        that what earlier steps learned about those is kept.
        """
        total = change.addmm_(term.down.T, term.up.T)
        outputs = self._inputs @ total
        spread = (outputs.T @ outputs).addmm_(total.T, total, alpha=self._ridge)
        up = torch.linalg.eigh(spread.double())[1][:, -len(term.down) :].float().contiguous()
        return Term((total @ up).T.contiguous(), up)


def token_errors(head: Head, reading: Reading, temperature: float) -> torch.Tensor:
    """Return E: the gradient of each token's log-probability at the projection's output."""
    weights = -(reading.logprobs / temperature).softmax(-1)
    weights[:, 0] += 1
    return head.errors(reading, weights / temperature)


def take_step(
    term: Term,
    head: Head,
    sample: Sample,
    advantages: torch.Tensor,
    problems: torch.Tensor,
    reference: Reading,
    temperature: float,
    kl: float,
) -> tuple[Term, float]:
    """Return the term after a step of `kl` nats over the sample, and the nats that it came to.

    `advantages` and `problems` have each episode's advantage, and the number of its problem.
    """
    whitening = Whitening(sample, reference.inputs, _damping(sample, temperature))
    errors = token_errors(head, sample.reading, temperature)
    changes = _sparing(errors, token_errors(head, reference, 1))
    weights = _regressed(advantages, problems, _similarities(sample, whitening, errors, changes))
    direction = whitening.matrix @ changes.mul_((sample.episodes @ weights)[:, None])
    size, reached = _size_for(kl, head, sample, temperature, sample.reading.inputs @ direction)
    return (whitening.added_to(term, direction.mul_(size)), reached) if size else (term, 0.0)


def _damping(sample: Sample, temperature: float) -> float:
    """Return the ridge of the whitening, as a share of the mean square of the inputs."""
    inputs, weights = sample.reading.inputs, sample.choices(temperature)
    squares, weights = inputs.square().sum(1), weights / weights.sum()
    variance = weights @ squares - (weights @ inputs).square().sum()
    share = variance * sample.counts.sum() / (sample.counts @ squares)
    return max(DAMPING * float(share.nan_to_num()), MIN_DAMPING)


def _sparing(errors: torch.Tensor, reference: torch.Tensor) -> torch.Tensor:
    """Return the errors, shrunk along the outputs to which the reference text is sensitive.

    With R the reference's own errors, that is `E @ (R.T @ R / mean + I)^-1`, in its dual form.
    Without it, 24 steps of tool routing cost about eight times as much loss on unrelated text.
    """
    gram = reference @ reference.T
    gram.diagonal().add_(gram.trace() / reference.shape[1])
    shrunk: torch.Tensor = errors - errors @ reference.T @ torch.linalg.solve_ex(gram, reference)[0]
    return shrunk


def _similarities(
    sample: Sample, whitening: Whitening, errors: torch.Tensor, changes: torch.Tensor
) -> torch.Tensor:
    """Return how far a step along each episode's gradient would move each one's log-probability."""
    inputs, episodes = sample.reading.inputs, sample.episodes
    total = episodes.new_zeros(episodes.shape[1], episodes.shape[1])
    for first in range(0, len(errors), BLOCK_TOKENS):
        rows = slice(first, first + BLOCK_TOKENS)
        alike = (inputs[rows] @ whitening.matrix).mul_(errors[rows] @ changes.T)
        total += episodes[rows].T @ (alike @ episodes)
    return total


def _regressed(
    advantages: torch.Tensor, problems: torch.Tensor, similarities: torch.Tensor
) -> torch.Tensor:
    """Return weights for the episodes' gradients that move each log-probability by its advantage.

    The advantages themselves, as weights, would credit every choice in an episode with what its
    other choices earned. This ridge regression sorts that out as far as the step's episodes allow,
    as the episodic natural actor-critic does (Peters and Schaal 2008).
    """
    together = (problems[:, None] == problems).double()
    # Only differences within a problem count, unless all its episodes are pushed one way.
    is_relative = (together @ advantages.double()).abs() < 1e-4
    means = together * is_relative / together.sum(0)
    centring = torch.eye(len(problems), dtype=torch.float64) - means
    system = centring @ similarities.double() @ centring
    system.diagonal().add_(EPISODE_DAMPING * system.diagonal().mean())
    weights = centring @ torch.linalg.solve_ex(system, advantages.double())[0]
    # A step whose tokens were all certain has no gradient, and so no solution.
    scaled: torch.Tensor = (weights / weights.abs().max()).nan_to_num(0, 0, 0).float()
    return scaled


def _size_for(
    kl: float, head: Head, sample: Sample, temperature: float, change: torch.Tensor
) -> tuple[float, float]:
    """Return the multiple of the outputs' `change` that has this KL divergence, and that of it."""
    reading = sample.reading
    if not change.any():
        return 0.0, 0.0
    before, logprobs = head.logits(reading), (reading.logprobs / temperature).log_softmax(-1)

    def divergence(size: float) -> float:
        moved = ((head.logits(reading, size * change) - before) / temperature).double()
        # Each way, since a rare token that becomes likely hardly shows in the old policy's view.
        after = (logprobs + moved).softmax(-1)
        return float(sample.counts.double() @ ((after - logprobs.exp()) * moved).sum(-1)) / 2

    # The divergence is quadratic in a small step, and grows more slowly in a large one.
    size = 0.05 * float(reading.residual.norm() / change.norm())
    largest = size * 20  # No step changes the residual by more than its own length.
    reached = divergence(size)
    for _ in range(MAX_SEARCHES):
        if 1 / KL_TOLERANCE < reached / kl < KL_TOLERANCE or (size == largest and reached < kl):
            break
        size = min(size * math.sqrt(kl / max(reached, 1e-6 * kl)), largest)
        reached = divergence(size)
    return size, reached
