"""What token feedback needs of the replicas and of the checkpoint, for steps and for examples."""

from collections.abc import Sequence

from copes.config.plan import RunPlan
from copes.engines.tokenizer import load_tokenizer, tokenizer_folder
from copes.engines.transformers.grammar import Grammars
from copes.rollouts.episode import Episode
from copes.training.feedback.device import Solver, solving_gpu
from copes.training.feedback.reference import reference_passages
from copes.training.feedback.tokens import Sample, read_sample
from copes.weights.adapter import TERM_NAMES
from copes.weights.head import Head
from copes.weights.reading import MAX_KEPT_TOKENS, Term
from copes.workers.pool import Pool


class Reader:
    def __init__(self, plan: RunPlan, pool: Pool) -> None:
        assert plan.engine.feedback
        self._pool = pool
        self.solve = Solver(solving_gpu(plan))
        self.head = Head.open(plan.base, plan.engine.feedback.projection)
        tokenizer = load_tokenizer(tokenizer_folder(plan.engine))
        self._grammars = Grammars(tokenizer, plan.base.setting("vocab_size") or len(tokenizer))
        # Under the bare base, so that a resumed run gets the same values.
        passages = reference_passages(tokenizer, plan.engine.context_length)
        self.reference = pool.read(passages, under_adapter=False)

    def read(
        self, episodes: Sequence[Episode], seed: int, most: int = MAX_KEPT_TOKENS
    ) -> Sample | None:
        return read_sample(episodes, self._pool.read, self._grammars, seed, most)

    def term(self) -> Term:
        """Return the term that the replicas hold."""
        return Term(*map(self._pool.tensor, TERM_NAMES))
