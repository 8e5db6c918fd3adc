"""Tools whose types refer to each other."""

import json

import pytest

from copes.chat.template import MAX_SCHEMA_VALUES, inline_refs
from copes.errors import UserError


def reference(name):
    return {"$ref": f"#/$defs/{name}"}


def tangled(count):
    """Return parameters with this many types, each of which may hold any of them."""
    anything = {"anyOf": [reference(f"T{n}") for n in range(count)]}
    types = {
        f"T{n}": {"type": "object", "properties": {f"own{n}": reference("Size"), "child": anything}}
        for n in range(count)
    }
    types["Size"] = {"type": "string", "enum": ["small", "large"]}
    return {"type": "object", "properties": {"root": anything}, "$defs": types}


@pytest.mark.parametrize("count", [8, 10, 40])
def test_types_that_all_hold_each_other_are_each_spelled_out_once(count):
    text = json.dumps(inline_refs(tangled(count)))
    assert [text.count(f'"own{n}"') for n in range(count)] == [1] * count
    assert (text.count("large"), "$ref" in text) == (count, False)


def test_a_few_types_are_spelled_out_wherever_they_are_not_inside_themselves():
    assert json.dumps(inline_refs(tangled(2))).count('"own0"') == 2


def test_a_schema_that_is_too_large_or_deep_even_so_is_refused_with_the_limit():
    chain = {f"T{n}": {"items": reference(f"T{n + 1}")} for n in range(2000)}
    for parameters in tangled(200), {"properties": {"a": reference("T0")}, "$defs": chain}:
        with pytest.raises(UserError, match=f"{MAX_SCHEMA_VALUES:,} values"):
            inline_refs(parameters)
