import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from copes.engines.vllm.weights import Derivations
from copes.weights.layout import TensorSpec
from copes.weights.tracing import Trace, elements_held, source_view, unreached

SPECS = [TensorSpec(name, (4, 6), "float32") for name in "abc"]
VALUES = {spec.name: torch.arange(24.0).view(4, 6) + 100 * n for n, spec in enumerate(SPECS, 1)}

STEPS = {
    "transpose": lambda x: x.transpose(0, -1),
    "contiguous": lambda x: x.contiguous(),
    "clone": lambda x: x.clone(),
    "cast": lambda x: x.double(),
    "shard": lambda x: x[len(x) // 2 :],
    "columns": lambda x: x[..., ::2],
    "flatten": lambda x: x.reshape(-1),
    "unsqueeze": lambda x: x[None],
    "stack": lambda x: torch.stack([x, x.clone()], -1),
    "cat": lambda x: torch.cat([x, x[:1]]),
}


def traced(loader, shape):
    """The parameter as the loader really fills it, and the placements that tracing finds."""
    parameter = torch.zeros(shape)
    with Trace() as trace:
        loader(parameter, **{spec.name: trace.stand_in(spec) for spec in SPECS})
    assert not parameter.any()
    loader(parameter, **VALUES)
    placements = trace.placements([parameter, parameter.view(-1)])
    for placement in placements:
        assert torch.equal(placement.live, source_view(placement, VALUES[placement.name]))
    return trace, placements


@pytest.mark.parametrize(
    ("loader", "shape"),
    [
        (
            lambda p, a, b, c: [p[4 * n : 4 * n + 4].copy_(x) for n, x in enumerate((a, b, c))],
            (14, 6),
        ),
        (lambda p, a, b, c: p.copy_(torch.cat([a.T, b.T.contiguous(), c.T], 1)), (6, 12)),
        (lambda p, a, b, c: p.copy_(torch.cat([torch.stack([a, b]), c[None].double()])), (3, 4, 6)),
        (lambda p, a, b, c: p.copy_(torch.stack([a, b, c]).reshape(12, 6).T), (6, 12)),
    ],
    ids=["fused and padded", "transposed", "stacked and cast", "reshaped"],
)
def test_every_element_is_followed(loader, shape):
    _, placements = traced(loader, shape)
    assert unreached(SPECS, elements_held(placements)) == []
    assert sum(placement.live.numel() for placement in placements) == 72


@given(st.lists(st.sampled_from(sorted(STEPS)), max_size=5))
def test_a_placement_is_never_wrong(steps):
    def converted(tensor):
        for step in steps:
            tensor = STEPS[step](tensor)
        return tensor

    trace, placements = traced(
        lambda p, a, b, c: p.copy_(converted(a)), converted(VALUES["a"]).shape
    )
    assert trace.read == {"a"}
    if not {"flatten", "stack", "cat"} & set(steps):
        assert [each.live.shape for each in placements] == [converted(VALUES["a"]).shape]


def test_what_is_computed_sharded_or_dropped_is_not_taken_for_held():
    def loader(parameter, a, b, c):
        parameter[:4].copy_(a.clone().neg_())
        parameter[4:].copy_(b[2:])

    trace, placements = traced(loader, (6, 6))
    assert elements_held(placements) == {"b": {(12, 12)}}
    assert unreached(SPECS, elements_held(placements)) == ["a", "b", "c"]
    assert trace.read == {"a", "b"}


def test_filling_a_padding_of_no_rows_loses_nothing_on_the_meta_device():
    parameter = torch.empty(4, 6, device="meta")
    with Trace() as trace:
        parameter[:4].copy_(trace.stand_in(SPECS[0]))
        parameter[4:].fill_(0)
    assert elements_held(trace.placements([parameter])) == {"a": {(0, 24)}}


def test_only_a_derived_tensor_that_is_kept_stands_in_the_way():
    parameters = {spec.name: torch.zeros(4, 6) for spec in SPECS}
    with Trace() as trace:
        for spec in SPECS:
            parameters[spec.name].copy_(trace.stand_in(spec))
    with Derivations(trace) as derivations:
        for name, parameter in parameters.items():
            parameter.copy_(VALUES[name])
        kept = [(parameters["a"].T.contiguous() + 1).half(), parameters["b"].T]
        kept.append(torch.empty_like(parameters["b"]))
        parameters["c"].sum().item()
    assert derivations.lasting() == {"a"}
    kept.clear()
    assert derivations.lasting() == set()
