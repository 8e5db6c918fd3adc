"""Holds what vLLM reads to what the transformers engine reads."""

from contextlib import contextmanager
from dataclasses import replace

import pytest
import torch

from copes.engines.protocol import FeedbackSpec, Request
from copes.engines.slots import SlotAllocator
from copes.weights.checkpoint import Checkpoint
from copes.weights.head import feedback_projection
from copes.weights.reading import Passage, Term
from tests.support.engines import generate

PROMPT = tuple(range(3, 73))
PASSAGES = (
    Passage((*PROMPT, *range(100, 130)), (70, 71, *range(76, 100))),
    # These positions lie in blocks that the first passage has put in the cache.
    Passage((*PROMPT, 9, 8), (1, 32, 33, 64, 71)),
    Passage(PROMPT, ()),
    Passage((*PROMPT, 7, 7, 7), (70,)),
    Passage((5, 6), (1,)),
)


def with_feedback(spec):
    return replace(spec, feedback=FeedbackSpec(feedback_projection(Checkpoint.open(spec.model)), 4))


def term_for(reading):
    """Return a term of less than the largest rank, which is as large as the outputs."""
    generator = torch.Generator().manual_seed(0)
    down = torch.randn(3, reading.inputs.shape[1], generator=generator)
    up = torch.randn(reading.outputs.shape[1], 3, generator=generator)
    return Term(down, up * reading.outputs.norm() / (reading.inputs @ down.T @ up.T).norm())


def gaps(found, expected):
    """Return each field's largest difference in any row, as a share of that row's size."""
    assert found.candidates[:, 0].tolist() == expected.candidates[:, 0].tolist()
    pairs = zip(vars(found).items(), vars(expected).values(), strict=True)
    return {
        name: float(((ours - theirs).norm(dim=1) / theirs.norm(dim=1)).max())
        for (name, ours), theirs in pairs
        if name != "candidates"
    }


def compare(engine, reference, spec, factors=None, passages=PASSAGES, rounds_activations=False):
    """Check readings with and without a term, and that the term also acts while decoding."""
    assert (engine.reading_obstacle, reference.reading_obstacle) == (None, None)
    is_exact = spec.dtype == "float32"
    tolerance, agreement = (1e-4, 0.99) if is_exact else (0.15, 0.9)
    # vLLM alone rounds them to 8 bits. With AVX2's kernels, that moves a tiny model's rows by up to
    # 0.41, where a missing adapter moves them by 2.5.
    if rounds_activations:
        tolerance, agreement = 0.5, 0.8
    ours, theirs = (
        factors and SlotAllocator(each, 1).load(factors) for each in (engine, reference)
    )
    readings = [reference.read(passages, theirs)]
    try:
        for term in term_for(readings[0]), None:
            engine.set_term(term)
            reference.set_term(term)
            found, expected = engine.read(passages, ours), reference.read(passages, theirs)
            assert max(gaps(found, expected).values()) < tolerance, gaps(found, expected)
            # Rounding may swap two candidates that are nearly tied.
            agreeing = (found.candidates[:, :, None] == expected.candidates[:, None]).any(2)
            assert agreeing.float().mean() > agreement
            readings.append(found)

            (written,), _ = generate(engine, [Request(PROMPT, 3, lora=ours, top_logprobs=0)])
            passage = Passage(PROMPT + written.tokens, tuple(range(len(PROMPT), len(PROMPT) + 3)))
            served = torch.tensor([each.chosen for each in written.logprobs])
            read = reference.read([passage], theirs).logprobs[:, 0]
            assert (served - read).abs().mean() < 2 * tolerance
    finally:
        engine.set_term(None)
        reference.set_term(None)
    assert gaps(readings[1], readings[2])["outputs"] > 0.5
    if factors:
        assert gaps(engine.read(passages, None), readings[2])["inputs"] > 2 * tolerance


@contextmanager
def counting_tokens(engine):
    """Empty the prefix cache, and yield a list that gets the tokens of each pass within."""
    counts = []
    engine.on_workers(start_counting)
    try:
        yield counts
    finally:
        counts += engine.on_workers(stop_counting)[0]


@contextmanager
def interleaving(engine, tokens):
    """Give a request only so many tokens of a pass, so that several compete for the cache."""
    engine._host.call(limit_prefills, tokens)
    try:
        yield
    finally:
        engine._host.call(limit_prefills, 0)


# The rest runs inside vLLM's process.


def limit_prefills(host, tokens):
    scheduler = host._llm.engine_core.engine_core.scheduler
    scheduler.scheduler_config.long_prefill_token_threshold = tokens
    scheduler.scheduler_reserve_full_isl = not tokens


def obstacle_with(worker, module, stages):
    """Return why no tap could be installed at this module, with so many pipeline stages."""
    from copes.engines.vllm import tap

    config = worker.vllm_config
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(config.additional_config[tap.FEEDBACK_KEY], "module", module)
        patch.setattr(config.parallel_config, "pipeline_parallel_size", stages)
        return tap._install(worker.get_model(), config, worker.device)


def is_compiled(worker):
    return worker.get_model().model.compiled


def start_counting(worker):
    runner, counts = worker.model_runner, []
    worker.counting = runner.execute_model, counts

    def execute_model(scheduled, *arguments, **options):
        counts.append(scheduled.total_num_scheduled_tokens)
        return worker.counting[0](scheduled, *arguments, **options)

    runner.execute_model = execute_model


def stop_counting(worker):
    worker.model_runner.execute_model, counts = worker.counting
    return counts
