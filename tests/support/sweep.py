"""Trains a step of `auto` on a checkpoint, and checks that its exports are what was trained."""

import re
from typing import NamedTuple

import peft
import torch

import copes
from copes.engines import start_engine
from copes.engines.protocol import Request
from copes.rollouts.adapter_policy import start_policy
from copes.runs.folder import Run, is_run
from copes.weights.head import Head
from copes.weights.reading import Passage
from copes.weights.skeleton import language_model
from tests.support import architectures

STEP = {
    "steps": 1,
    "engine": "transformers",
    "batch_size": 2,
    # With a number for alpha, the members do not wait for token feedback to level off.
    "strategy": {"population": 8, "group_size": 4, "alpha": 0.05},
    "agent": {"max_tokens": 3},
    "data.validation_size": 0,
}
ROWS = [{"question": question} for question in ("Why?", "And when was that?")]
# One is padded and goes on after the other has ended, which has passed a sliding window's end.
PROMPTS = tuple(range(40, 60)), tuple(range(90, 97))
TOLERANCE = 2e-4


class Result(NamedTuple):
    outcome: str
    reason: str = ""
    """Why it was refused, or why it trains without token feedback."""

    def row(self, architecture) -> str:
        """Return the architecture's row in the manual's table."""
        how = "members alone" if self.reason else "members and token feedback"
        reason = re.sub(r" \(.*\)", "", self.reason)  # A library's own error means little there.
        return (
            f"| `{architecture}` | {how if self.outcome == 'trains' else self.outcome} | {reason} |"
        )


def varied(output):
    """A reward on which any two texts are likely to differ."""
    return sum(output.encode()) % 17 / 17


def try_architecture(name, folder) -> Result:
    """Raise unless a tiny model of it is refused at start-up, or trains and exports rightly."""
    model = architectures.build(name, folder / "model")
    try:
        task = {"data": ROWS, "reward": f"{__name__}:varied"}
        copes.train("auto", folder / "run", model=str(model), adapter={"rank": 1}, **task, **STEP)
    except copes.UserError as error:
        if is_run(folder / "run"):
            raise
        return Result("refused", str(error).replace(str(model), "it"))
    return Result("trains", _compare_exports(model, folder) or "")


def _compare_exports(model, folder):
    """Raise unless both exports are what trained. Return why token feedback was off, if it was."""
    run = Run.open(folder / "run")
    copes.export(run.folder, folder / "adapter", adapter=True)
    copes.export(run.folder, folder / "merged")
    plan, whole = run.plan(run.config(), for_training=False), architectures.load(model)
    engine = start_engine(plan.engine)
    if plan.engine.feedback:
        _compare_gradient(engine, plan, whole)
    written, trained = _sampled(engine, plan.engine, run)
    base = _logprobs(language_model(whole), written)
    assert (trained - base).abs().max() > 10 * TOLERANCE, "the step did not move the logits"
    peft.PeftModel.from_pretrained(whole, folder / "adapter")  # It changes `whole` in place.
    decoder = language_model(whole).get_decoder()
    factors = [each for name, each in decoder.named_parameters() if "lora_B" in name]
    assert factors and all(map(torch.any, factors)), "a layer of the adapter has not been trained"
    for name, export in (
        ("PEFT", whole),
        ("the merged model", architectures.load(folder / "merged")),
    ):
        gap = (_logprobs(language_model(export), written) - trained).abs().max()
        assert gap < TOLERANCE, f"the log-probabilities of {name} are off by {gap:.2g}"
    return run.ledger.header.feedback_obstacle


def _compare_gradient(engine, plan, whole):
    """Raise unless token feedback's gradient is autograd's, or near it if more layers follow."""
    tokens, layer = PROMPTS[0], plan.engine.feedback.projection
    reading = engine.read([Passage(tokens, tuple(range(1, len(tokens))))], None)
    weights = torch.randn(reading.candidates.shape, generator=torch.Generator().manual_seed(0))
    logits = language_model(whole)(input_ids=torch.tensor([tokens]), use_cache=False).logits
    weight = whole.get_submodule(layer.module).weight
    (true,) = torch.autograd.grad(logits[0, :-1].gather(1, reading.candidates), weight, weights)
    head = Head.open(plan.base, layer)
    ours = head.errors(reading, weights).T @ reading.inputs
    ours = ours.T if layer.is_transposed else ours
    cosine = torch.cosine_similarity(ours.flatten(), true.flatten(), 0)
    assert cosine > (0.999 if head.is_exact else 0.3), f"the gradient's cosine is {cosine:.3f}"


def _sampled(engine, spec, run):
    """Return what the trained model writes after the prompts, and its log-probabilities."""
    policy = start_policy(engine, spec)
    for update in run.history(1).updates:
        policy.apply(update)
    policy.acquire(None, len(PROMPTS))
    for key, prompt in enumerate(PROMPTS):
        request = Request(prompt, 3 + 2 * key, temperature=1.0, top_logprobs=1)
        engine.submit(key, policy.route(request, None, 0))
    done = {}
    while len(done) < len(PROMPTS):
        done.update(engine.step())
    completions = [done[key] for key in sorted(done)]
    logprobs = [token.chosen for each in completions for token in each.logprobs]
    return [each.tokens for each in completions], torch.tensor(logprobs)


@torch.no_grad()
def _logprobs(model, written):
    rows = []
    for prompt, tokens in zip(PROMPTS, written, strict=True):
        logits = model(input_ids=torch.tensor([prompt + tokens[:-1]]), use_cache=False).logits
        rows.append(logits[0, -len(tokens) :].log_softmax(-1)[range(len(tokens)), tokens])
    return torch.cat(rows)
