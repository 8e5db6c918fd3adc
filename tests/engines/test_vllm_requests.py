"""The engine protocol on real vLLM, against the transformers engine."""

from contextlib import closing
from dataclasses import replace

import psutil
import pytest

from copes.engines import start_engine
from copes.engines.protocol import LOOP_COPIES, MIN_LOOP_PERIOD, EngineError, Finish, Request
from copes.engines.tokenizer import load_tokenizer
from copes.engines.vllm.weights import reload_reason
from copes.errors import UserError
from copes.weights.tensor_file import write_safetensors
from tests.support import engines, tiny_models
from tests.support.engines import generate

pytestmark = pytest.mark.vllm

PREFIX = tuple(range(10, 180))
REQUESTS = [Request((*PREFIX, index, 200 + index), max_tokens=20) for index in range(8)]
MEMBERS, _ = engines.members_and_update()


@pytest.fixture(scope="module")
def spec(tmp_path_factory):
    return engines.engine_spec("vllm", tiny_models.build("gpt2", tmp_path_factory.mktemp("gpt2")))


@pytest.fixture(scope="module")
def engines_started(spec):
    with closing(start_engine(replace(spec, cut_loops=True))) as engine:
        yield engine, start_engine(replace(spec, engine="transformers", cut_loops=True))


@pytest.fixture
def engine(engines_started):
    engines_started[0].abort()
    engines_started[0].restore()
    return engines_started[0]


@pytest.fixture
def reference(engines_started):
    engines_started[1].restore()
    return engines_started[1]


@pytest.fixture(scope="module")
def plain_engine(spec):
    """No prefix cache, and an argument of the user's."""
    plain = replace(spec, prefix_cache=False, vllm={"max_num_seqs": 3})
    with closing(start_engine(plain)) as engine:
        yield engine


def outputs(engine, requests):
    return [(each.tokens, each.finish) for each in generate(engine, requests)[0]]


def silenced(reference, path):
    """A base of zeros, from which the model writes one token for ever."""
    base = reference.weights.base
    write_safetensors(path, reference.weights.layout, lambda name: base[name] * 0)
    return path


def test_members_write_what_they_write_in_transformers(engine, reference):
    written = []
    for member in MEMBERS:
        engine.perturb(member)
        reference.perturb(member)
        written.append(outputs(engine, REQUESTS))
        assert written[-1] == outputs(reference, REQUESTS)
    assert written[0] != written[1]


def test_a_shared_prefix_is_computed_once_for_each_member(engine):
    (block,) = engine.on_workers(engines.setting, "cache_config", "block_size")
    assert block <= 32
    for member in MEMBERS[:2]:
        engine.perturb(member)
        reused = [completion.reused_tokens for completion in generate(engine, REQUESTS)[0]]
        assert reused == [0] + [len(PREFIX) // block * block] * 7


def test_a_stop_string_ends_the_output_at_its_last_token(engine, reference, spec):
    tokenizer = load_tokenizer(spec.model)
    requests = []
    for request, (tokens, _) in zip(REQUESTS, outputs(reference, REQUESTS), strict=True):
        text = tokenizer.decode(tokens[3:])
        stops = [text[at : at + 2] for at in range(len(text) - 1) if text[at : at + 2].isascii()]
        requests += [replace(request, stop=("never", stop)) for stop in stops[:2]]
    expected = outputs(reference, requests)
    assert len(requests) > 4
    assert {finish for _, finish in expected} == {Finish.STOP}
    assert outputs(engine, requests) == expected


def test_a_stop_string_in_the_prompt_stops_nothing(engine, spec):
    prompt = tuple(load_tokenizer(spec.model).encode("so </python>"))
    ((_, finish),) = outputs(engine, [Request(prompt, max_tokens=4, stop=("</python>",))])
    assert finish == Finish.LENGTH


def test_an_end_token_is_kept_and_ends_the_output(engine):
    ((tokens, _),) = outputs(engine, REQUESTS[:1])
    ended = outputs(engine, [replace(REQUESTS[0], end_tokens=(tokens[5],))])
    assert ended == [(tokens[: tokens.index(tokens[5]) + 1], Finish.END)]


def test_an_output_may_fill_the_context(engine, reference):
    request = Request((PREFIX * 3)[: engine.context_length - 5], max_tokens=5)
    for _ in range(2):
        assert outputs(engine, [request]) == outputs(reference, [request])


def test_a_sample_follows_its_seed_whatever_else_is_in_the_batch(engine):
    sampled = [replace(REQUESTS[0], temperature=1.0, top_p=0.9, seed=s) for s in (1, 2**64 - 1)]
    together = outputs(engine, sampled + REQUESTS)[:2]
    assert together[0] != together[1]
    assert [outputs(engine, [request])[0] for request in sampled] == together


def test_the_prefix_cache_can_be_turned_off(engine, plain_engine):
    generate(plain_engine, REQUESTS[:1])
    (completion,), _ = generate(plain_engine, REQUESTS[:1])
    assert completion.reused_tokens == 0
    assert outputs(plain_engine, REQUESTS) == outputs(engine, REQUESTS)


def test_a_users_arguments_reach_vllm(plain_engine):
    assert plain_engine.on_workers(engines.setting, "scheduler_config", "max_num_seqs") == [3]


def test_a_loop_is_cut_only_when_asked(engine, plain_engine, reference, tmp_path):
    base = tmp_path / "base.safetensors"
    write_safetensors(base, reference.weights.layout, reference.weights.base.__getitem__)
    found = []
    for each in (engine, plain_engine):
        each.load_base(silenced(reference, tmp_path / "zeros.safetensors"))
        ((tokens, finish),) = outputs(each, [Request(PREFIX, max_tokens=150)])
        each.load_base(base)
        found.append((len(tokens), finish))
    assert found == [(LOOP_COPIES * MIN_LOOP_PERIOD, Finish.LOOP), (150, Finish.LENGTH)]


def test_weights_stay_as_they_are_while_the_cache_cannot_be_dropped(engine):
    before = engine.logprobs(PREFIX)
    engine.submit(0, Request((1, 2, 3), max_tokens=100))
    assert engine.step() == []
    with pytest.raises(EngineError, match="did not drop its prefix cache"):
        engine.perturb(MEMBERS[0])
    engine.abort()
    assert engine.step() == []
    assert engine.logprobs(PREFIX) == before
    engine.perturb(MEMBERS[0])


def test_weights_that_a_layer_copied_as_it_ran_are_refused(engine, spec):
    (coverage,) = engine.on_workers(engines.scan_beside_a_merged_copy, spec.layout)
    assert "h.1.mlp.c_fc.weight" in coverage.copied
    assert all(name.startswith("h.1.mlp.") for name in coverage.copied)
    with pytest.raises(UserError, match=r"a copy of h\.1\.mlp\.c_fc\.weight .* weights\.exclude"):
        reload_reason(spec, [coverage])


def test_a_failure_inside_vllm_is_one_line(engine):
    with pytest.raises(EngineError, match=r"\A[^\n]*no such luck[^\n]*\Z"):
        engine.on_workers(engines.fail)


def test_nothing_listens_beyond_loopback(engine):
    host = psutil.Process(engine.on_workers(engines.process_id)[0])
    processes = [host, *host.children(recursive=True)]
    addresses = {each.laddr.ip for process in processes for each in process.net_connections()}
    assert addresses <= {"127.0.0.1", "::1", "::ffff:127.0.0.1"}


def test_a_dead_vllm_is_an_engine_error(plain_engine):
    """Last, since it ends the engine."""
    psutil.Process(plain_engine.on_workers(engines.process_id)[0]).kill()
    with pytest.raises(EngineError, match=r"died \(Killed\) during step"):
        plain_engine.step()
    plain_engine.abort()
    with pytest.raises(EngineError, match="has stopped"):
        plain_engine.restore()


@pytest.mark.parametrize("temperature", [0.0, 1.0])
def test_logits_that_are_not_finite_stop_the_engine_until_its_weights_are_sound(
    engine, temperature
):
    requests = [replace(each, temperature=temperature) for each in REQUESTS[:2]]
    before = outputs(engine, requests)
    for value in (float("nan"), float("inf")):
        engine.on_workers(engines.spoil_a_logit, value)
        with pytest.raises(EngineError, match="logits are NaN or infinite"):
            generate(engine, requests)
        engine.abort()
        engine.on_workers(engines.spoil_a_logit, None)
        assert outputs(engine, requests) == before
