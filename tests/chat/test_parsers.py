import json
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from copes.chat.parsers.base import Call, Malformed
from copes.chat.parsers.chat import Glm, Hermes, Qwen35
from copes.chat.parsers.native import NATIVE_FORMS
from copes.chat.parsers.tags import Tags
from copes.tools.function import FunctionTool


def python(code: str) -> str:
    """Run it."""
    return code


def add(a: int, b: int) -> int:
    """Add them."""
    return a + b


TOOLS = [FunctionTool(python), FunctionTool(add)]
TAGS, HERMES, QWEN = Tags(None, TOOLS, True), Hermes(None, TOOLS), Qwen35(None, TOOLS)
GLM = Glm(None, TOOLS)
NATIVE = [Tags(None, TOOLS, True, form) for form in NATIVE_FORMS]
PIECES = [
    *("<arg_key>", "</arg_key>", "<arg_value>", "</arg_value>", "add", "a", " ", "(", ")", "="),
    *("[TOOL_CALLS]", "<function_calls>", "<|tool_call>call:", '<|"|>', '<atem:invoke name="add">'),
    *(f"<{end}{tag}>" for tag in ("python", "add", "result", "information") for end in ("", "/")),
    *(f"<{end}{tag}>" for tag in ("tool_call", "tool_response", "think") for end in ("", "/")),
    *("<answer>", "</answer>", "<function=", "</function>", "<parameter=", "</parameter>"),
    *(">", "{", "}", "[", '"', '{"name": "python", "arguments": ', "\n", "9", "\\boxed{"),
]
TEXTS = st.lists(st.sampled_from(PIECES) | st.text(max_size=4), max_size=30).map("".join)
CODE = st.text(st.characters(exclude_characters="<"), min_size=1).map(lambda text: f"x{text}x")
EACH = pytest.mark.parametrize(
    "dialect", [TAGS, HERMES, QWEN, GLM], ids=lambda dialect: dialect.name
)


@given(TEXTS)
def test_any_text_gets_a_result(text):
    for dialect in (TAGS, HERMES, QWEN, GLM, *NATIVE):
        assert all(isinstance(each, Call | Malformed) for each in dialect.calls(text))
        assert len(dialect.own_text(text)) <= len(text)


@given(CODE)
def test_code_arrives_as_it_was_written(code):
    expected = [Call("python", {"code": code})]
    hermes = json.dumps({"name": "python", "arguments": {"code": code}})
    qwen = f"<function=python>\n<parameter=code>\n{code}\n</parameter>\n</function>"
    assert TAGS.calls(f"<python>\n{code}\n</python>") == expected
    assert HERMES.calls(f"<tool_call>\n{hermes}\n</tool_call>") == expected
    assert QWEN.calls(f"<tool_call>\n{qwen}\n</tool_call>") == expected


class Metered(str):
    """Counts the characters that searches pass over, so that no clock is needed."""

    scanned = 0

    def find(self, part, start=0):
        found = super().find(part, start)
        Metered.scanned += (len(self) if found < 0 else found) - start
        return found

    def index(self, part, start=0):
        return self.find(part, start)


def work(dialect, text):
    """Characters scanned, and calls made."""
    Metered.scanned, calls = 0, 0

    def count(*_):
        nonlocal calls
        calls += 1

    sys.setprofile(count)
    try:
        dialect.calls(Metered(text))
        dialect.own_text(Metered(text))
    finally:
        sys.setprofile(None)
    return Metered.scanned + calls


@EACH
@pytest.mark.parametrize(
    "unit",
    [
        "<tool_call>",
        "<tool_call>[</tool_call>",
        "<tool_call><function=f><parameter=",
        "<result><answer>",
        "<tool_response><answer>",
        "<result></result>",
        "<python>",
        "<tool_call>add<arg_key>a</arg_key><arg_value>",
    ],
)
def test_work_is_linear_in_the_text(dialect, unit):
    repeats = 16384 // len(unit)
    assert work(dialect, unit * repeats) <= 9 * work(dialect, unit * (repeats // 8))


@pytest.mark.parametrize("body", ["[" * 500_000, '{"a":' * 100_000, '{"name": ' + "9" * 100_000])
def test_json_that_python_cannot_hold_is_an_invalid_call(body):
    (found,) = HERMES.calls(f"<tool_call>{body}</tool_call>")
    assert isinstance(found, Malformed)


def test_an_unclosed_call_is_made_and_a_call_before_the_end_of_reasoning_too():
    body = '<tool_call>{"name": "python", "arguments": {"code": "a\nb"}}'
    expected = [Call("python", {"code": "a\nb"})]
    assert HERMES.calls(body) == HERMES.calls(f"<think>so {body}</tool_call>") == expected


def test_a_call_that_was_only_thought_of_is_not_made():
    assert QWEN.calls("<tool_call><function=add></function></tool_call></think>It is 4.") == []


def test_several_calls_in_a_turn_keep_their_order():
    text = "".join(
        f"<tool_call><function=add><parameter=a>{a}</parameter></function></tool_call>"
        for a in "12"
    )
    assert QWEN.calls(text) == [Call("add", {"a": 1}), Call("add", {"a": 2})]


def test_a_value_may_hold_its_own_closing_tag():
    code = 'print("</parameter></function>")'
    text = f"<tool_call><function=python><parameter=code>{code}</parameter></function></tool_call>"
    assert QWEN.calls(text) == [Call("python", {"code": code})]


def test_tags_pass_several_arguments_as_json():
    assert TAGS.calls('<add> {"a": 1, "b": 2} </add>') == [Call("add", {"a": 1, "b": 2})]
    assert isinstance(TAGS.calls("<add> 1, 2 </add>")[0], Malformed)
