"""What token feedback learns from, in which direction, and how far."""

import random
from collections import Counter
from dataclasses import replace

import pytest
import torch

from copes.engines import start_local_engine
from copes.envs.protocol import Stop
from copes.rewards.protocol import Grade
from copes.rollouts.episode import Episode, Place
from copes.training.feedback import solve, tokens
from copes.training.feedback.device import Solver
from copes.training.feedback.signal import (
    MAX_KL,
    MIN_KL,
    MIN_KL_FACTOR,
    advantages_of,
    choices_per_episode,
    kl_factor,
    next_temperature,
    pushes_of,
    should_push,
    usual_kl,
)
from copes.training.feedback.solve import take_step, token_errors
from copes.training.feedback.tokens import Sample, read_sample
from copes.weights.head import Head
from copes.weights.reading import Reading, Term
from tests.support.adapters import load, plan_of

TEMPERATURE = 0.7
PROMPT, RESULT = list(range(5, 15)), [40, 41, 42]


def episode(reward, problem=0, sample=0, runs=None):
    grade = Grade("", 0, reward or 0, applies=reward is not None)
    return Episode(grade, Stop.FINISHED, token_ids=runs, place=Place(problem, sample))


def played(count, length=3):
    """Episodes of two turns, of which many begin alike."""
    chance = random.Random(0)

    def turn():
        return "model", [chance.randrange(20, 23) for _ in range(length)]

    return [
        episode(chance.random(), 0, n, [("prompt", PROMPT), turn(), ("tool", RESULT), turn()])
        for n in range(count)
    ]


def sample_of(model, episodes):
    plan = plan_of(model, method="feedback", engine="transformers")
    engine, advantages = start_local_engine(plan.engine), advantages_of(episodes, {})
    sample = read_sample(
        episodes, lambda passages: engine.read(passages, None), None, seed=0, most=4096
    )
    projection = plan.engine.feedback.projection
    return sample, Head.open(plan.base, projection), projection, advantages


def stepped(term, head, sample, advantages, kl, reference=None):
    if reference is None:  # One that asks next to nothing.
        reference = replace(sample.reading[:1], inputs=torch.zeros_like(sample.reading.inputs[:1]))
    places, values = zip(*advantages.items(), strict=True)
    problems = torch.tensor([place.problem for place in places])
    return take_step(term, head, sample, torch.tensor(values), problems, reference, TEMPERATURE, kl)


@pytest.mark.parametrize("device", ["cpu", "cuda"])
def test_a_solve_on_a_device_is_the_cpus_and_falls_back_to_it(tiny_model, device, monkeypatch):
    sample, head, layer, advantages = sample_of(tiny_model("llama"), played(6))
    term = Term(torch.zeros(4, layer.inputs), torch.zeros(layer.outputs, 4))
    values = torch.tensor(list(advantages.values()))
    arguments = term, head, sample, values, torch.zeros(6), sample.reading[:3], 0.7, 0.1
    expected, warnings = take_step(*arguments)[0], []
    monkeypatch.setattr("copes.training.feedback.device.warn_once", warnings.append)
    if device == "cpu":  # The head then gathers its rows as it does on a GPU.
        head._gathered = {}
        monkeypatch.setattr(head, "to", lambda _: head)
    found = Solver(torch.device(device))(take_step, *arguments)[0]
    torch.testing.assert_close(
        found.up @ found.down, expected.up @ expected.down, atol=1e-3, rtol=0.02
    )
    assert len(warnings) == (device == "cuda" and not torch.cuda.is_available())
    assert bool(head._gathered) == (device == "cpu")


def own_logprobs(model, each):
    """Every token's log-probabilities where the model wrote, and the tokens that it wrote."""
    ids = torch.tensor([token for _, run in each.token_ids for token in run])
    own = torch.tensor([role == "model" for role, run in each.token_ids for _ in run])
    logits = model(input_ids=ids[None]).logits[0, :-1][own[1:]]
    return (logits / TEMPERATURE).log_softmax(-1), ids[own]


@pytest.fixture
def every_candidate(monkeypatch):
    """A random model's probability is spread over its whole vocabulary."""
    monkeypatch.setattr("copes.engines.transformers.tap.CANDIDATES", 10**6)


@pytest.mark.parametrize("architecture", ["gpt2", "llama", "qwen3_5"])
def test_the_errors_give_the_policy_gradient(tiny_model, architecture, every_candidate):
    episodes, model = played(12), load(tiny_model(architecture))
    sample, head, projection, advantages = sample_of(tiny_model(architecture), episodes)
    assert len(sample.counts) < sample.counts.sum() == 12 * 6
    for each in episodes:
        logprobs, written = own_logprobs(model, each)
        (advantages[each.place] * logprobs.gather(1, written[:, None]).sum()).backward()
    exact = model.get_submodule(projection.module).weight.grad
    of_tokens = sample.episodes @ torch.tensor([advantages[each.place] for each in episodes])
    ours = (token_errors(head, sample.reading, TEMPERATURE).T * of_tokens) @ sample.reading.inputs
    ours = ours.T if projection.is_transposed else ours
    assert (ours - exact).norm() < 1e-3 * exact.norm()


@torch.no_grad()
@pytest.mark.parametrize("count", [4, 60], ids=["fewer tokens than inputs", "more"])
def test_a_step_has_its_kl_divergence_and_favours_the_better_episodes(
    tiny_model, count, every_candidate
):
    episodes, model = played(count), load(tiny_model("llama"))
    sample, head, layer, advantages = sample_of(tiny_model("llama"), episodes)
    zero = Term(torch.zeros(layer.outputs, layer.inputs), torch.zeros(layer.outputs, layer.outputs))
    with torch.enable_grad():
        term, reached = stepped(zero, head, sample, advantages, kl=0.02 * count)
    before = [own_logprobs(model, each) for each in episodes]
    model.get_submodule(layer.module).weight += term.up @ term.down
    divergence = gain = 0
    for each, (old, written) in zip(episodes, before, strict=True):
        new, _ = own_logprobs(model, each)
        divergence += float((old.exp() * (old - new)).sum())
        gain += advantages[each.place] * float((new - old).gather(1, written[:, None]).sum())
    assert divergence == pytest.approx(0.02 * count, rel=0.15)
    assert divergence == pytest.approx(reached, rel=0.05)
    assert gain > 0


@torch.no_grad()
def test_a_choice_gets_no_credit_for_what_other_choices_in_its_episodes_earned(
    tiny_model, every_candidate, monkeypatch
):
    """Only the first token matters, and the last happens to go with it in most episodes."""
    pairs = [(20, 30)] * 3 + [(21, 31)] * 3 + [(20, 31), (21, 30)]
    runs = (
        [("prompt", PROMPT), ("model", [a]), ("prompt", RESULT), ("model", [b])] for a, b in pairs
    )
    episodes = [episode(float(each[1][1] == [20]), 0, n, each) for n, each in enumerate(runs)]
    sample, head, layer, advantages = sample_of(tiny_model("llama"), episodes)
    zero = Term(torch.zeros(layer.outputs, layer.inputs), torch.zeros(layer.outputs, layer.outputs))

    def stray_credit():
        term, _ = stepped(zero, head, sample, advantages, kl=0.01)
        reading = sample.reading
        moved = head.logits(reading, reading.inputs @ term.down.T @ term.up.T) - head.logits(
            reading
        )
        gain = dict(zip(reading.candidates[:, 0].tolist(), moved[:, 0].tolist(), strict=True))
        return (gain[30] - gain[31]) / (gain[20] - gain[21])

    regressed = stray_credit()
    monkeypatch.setattr("copes.training.feedback.solve.EPISODE_DAMPING", 1e6)
    assert abs(regressed) < stray_credit() / 2


def test_the_usual_step_grows_with_an_episodes_choices_within_limits():
    def kl(tokens, other_logprob, problems=32):
        logprobs = torch.tensor([[0.0, other_logprob]] * tokens)
        sample = Sample(Reading(*[logprobs] * 5), torch.ones(tokens, 3))
        return usual_kl(choices_per_episode(sample, 1), problems)

    assert kl(100, -20) == kl(1, 0) == MIN_KL
    assert MIN_KL < kl(4, 0) == pytest.approx(kl(6, 0) / 2)
    assert kl(1000, 0) == kl(1000, 0, problems=64) == MAX_KL
    assert kl(1000, 0, problems=16) == MAX_KL / 2 and kl(1000, 0, problems=1) == MIN_KL


def test_the_temperature_rises_for_short_answers_and_falls_again_for_long_ones():
    def after(*choices):
        temperature = next_temperature({})
        for each in choices:
            temperature = next_temperature({"temperature": temperature, "choices": each})
        return temperature

    assert after() == after(1.5) == after(9, 9) < after(0.3) == after(0.3, 1.5) < 1
    assert after(*[0.3] * 9) == 1
    assert after(*[0.3] * 9, *[9] * 3) == after()


def test_a_step_leaves_the_reference_text_nearly_alone(tiny_model):
    sample, head, layer, advantages = sample_of(tiny_model("llama"), played(4))
    zero = Term(torch.zeros(4, layer.inputs), torch.zeros(layer.outputs, 4))
    other = sample.reading.inputs[:8].roll(1, dims=1)

    def change_on_other_text(inputs):
        reference = replace(sample.reading[:8], inputs=inputs)
        term, _ = stepped(zero, head, sample, advantages, 0.1, reference)
        return (other @ term.down.T @ term.up.T).norm()

    assert change_on_other_text(other) < 0.2 * change_on_other_text(0 * other)


def test_a_step_spares_the_outputs_to_which_the_reference_text_is_sensitive(tiny_model):
    sample, head, layer, advantages = sample_of(tiny_model("llama"), played(4))
    zero = Term(torch.zeros(32, layer.inputs), torch.zeros(layer.outputs, 32))

    def share_along_the_first_error(row):
        reference = replace(sample.reading[row : row + 1], inputs=torch.zeros(1, layer.inputs))
        term, _ = stepped(zero, head, sample, advantages, 0.1, reference)
        change = term.up @ term.down
        return (token_errors(head, sample.reading[:1], 1) @ change).norm() / change.norm()

    assert share_along_the_first_error(0) < 0.2 * share_along_the_first_error(10)


def test_the_ridge_follows_how_much_the_inputs_differ_where_the_model_has_a_choice():
    def damping(spread):
        # The last token is certain, so it does not count however much it differs.
        inputs = torch.tensor([[1, spread], [1, -spread], [-1, spread]])
        logprobs = torch.tensor([[0.0, 0], [0, 0], [0, -99]])
        return solve._damping(Sample(Reading(*[inputs] * 4, logprobs), torch.ones(3, 1)), 1)

    assert damping(1.0) == pytest.approx(solve.DAMPING / 2)
    assert damping(0.5) == pytest.approx(solve.DAMPING / 5)
    assert damping(0.0) == solve.MIN_DAMPING


def test_beyond_the_caps_every_token_has_the_same_chance(monkeypatch):
    for name, value in ("MAX_READ_TOKENS", 20), ("TOKENS_PER_READ", 7):
        monkeypatch.setattr(tokens, name, value)
    runs = ([("prompt", [n]), ("model", [100 * n + k for k in range(3 * n)])] for n in range(1, 6))
    episodes = [episode(n, 0, n, each) for n, each in enumerate(runs)]
    sizes, seen = [], Counter()

    def read(passages):
        written = torch.tensor(
            [[each.tokens[at]] * 2 for each in passages for at in each.positions]
        )
        sizes.append(len(written))
        return Reading(written, written, written, written, torch.zeros(written.shape))

    for seed in range(1000):
        sample = read_sample(episodes, read, None, seed, most=8)
        seen.update(sample.reading.candidates[:, 0].tolist())
    assert (len(seen), max(sizes), sum(sizes), sample.share) == (
        45,
        7,
        20_000,
        pytest.approx(8 / 45),
    )
    assert all(count / 1000 == pytest.approx(8 / 45, abs=0.045) for count in seen.values())


def test_a_problem_that_is_always_wrong_counts_against_itself_and_an_unscored_episode_not_at_all():
    rewards = [[1, 0, None], [0, 0, 0], [1, 1, 1]]
    episodes = [episode(r, p, s) for p, each in enumerate(rewards) for s, r in enumerate(each)]
    advantages = advantages_of(episodes, pushes_of(episodes, []))
    assert set(advantages) == {(0, 0), (0, 1), (1, 0), (1, 1), (1, 2)}
    assert advantages[0, 0] == -advantages[0, 1] > -advantages[1, 0] > 0
    with_partial_credit = [*episodes, episode(0.5, 0, 3)]
    assert not pushes_of(with_partial_credit, [])


def test_there_is_no_push_while_most_answers_are_wrong_or_where_they_are_long():
    episodes = [episode(reward, problem) for problem, reward in enumerate([1, 1, 1, 0])]
    assert should_push(episodes, [0.6], choices=0.5)
    assert not should_push(episodes, [0.1], choices=0.5)
    assert not should_push(episodes, [0.6], choices=5)


def test_steps_shrink_once_gains_stop_and_grow_when_they_return():
    chance = random.Random(0)
    rising = [step / 50 + chance.gauss(0, 0.03) for step in range(40)]
    flat = [0.72 + chance.gauss(0, 0.03) for _ in range(96)]
    assert kl_factor(rising) == 1
    assert kl_factor(rising + flat) == MIN_KL_FACTOR
    assert kl_factor(rising + flat + [1 + each for each in rising]) == 1
