"""Turns as models write them: with tags that are missing, mentioned, or inside a value."""

import enum
import json
from typing import Any, Literal

import pytest
from hypothesis import given
from hypothesis import strategies as st

from copes.chat.parsers.base import Call, Malformed
from copes.chat.parsers.chat import Glm, Hermes, Qwen35
from copes.chat.parsers.native import NATIVE_FORMS
from copes.chat.parsers.tags import Tags
from copes.envs.rollout.openai_api import FunctionSchema
from copes.tools.function import FunctionTool


def run(code: str, lang: str | None = None):
    """Run it."""


def look(word: str):
    """Look it up."""


TOOLS = [FunctionTool(run), FunctionTool(look)]
HERMES, QWEN, GLM = (dialect(None, TOOLS) for dialect in (Hermes, Qwen35, Glm))
TAGS = Tags(None, TOOLS, True)
EACH = pytest.mark.parametrize("dialect", [HERMES, QWEN, GLM], ids=lambda dialect: dialect.name)
A, B = Call("run", {"code": "a"}), Call("look", {"word": "b"})


def body(dialect, call):
    pairs = call.arguments.items()
    if dialect is HERMES:
        return f"\n{json.dumps({'name': call.tool, 'arguments': call.arguments})}\n"
    if dialect is QWEN:
        inner = "".join(f"<parameter={key}>\n{value}\n</parameter>\n" for key, value in pairs)
        return f"\n<function={call.tool}>\n{inner}</function>\n"
    inner = "".join(f"<arg_key>{k}</arg_key>\n<arg_value>{v}</arg_value>\n" for k, v in pairs)
    return f"{call.tool}\n{inner}"


def calls(dialect, turn):
    turn = turn.replace("[", "<tool_call>").replace("]", "</tool_call>")
    found = dialect.calls(turn.format(a=body(dialect, A), b=body(dialect, B)))
    return [call if isinstance(call, Call) else "invalid" for call in found]


@EACH
@pytest.mark.parametrize(
    ("turn", "expected"),
    [
        ("I will use a [ block.\n[{a}]", [A]),
        ("I write `[` and `]` around it:\n[{a}]", [A]),
        ("Calls go in [] tags. [{a}]", [A]),
        ("Now a [\n[{a}]", [A]),
        ("[\n[{a}]", [A]),
        ("[{a}]\nThat was a [ block.", [A]),
        ("[{a}]\n]", [A]),
        ("A <tool_response> will follow.\n[{a}]", [A]),
        ("[{a}[{b}]", [A, B]),
        ("[{a}[{b}", [A, B]),
        ("[{a}Then the other.\n[{b}]", [A, B]),
        ("{a}]", [A]),
        ("Hm.</think>{a}", [A]),
        ("[{a}]\n{b}]", [A, B]),
        ("[{a}{b}]", [A, B]),
        ("[{a}]</think>[{b}]", [B]),
        ("Maybe [ here.</think>[{b}]", [B]),
        ("[{a}]</think>\n", [A]),
        ("[{a}]\n<tool_response>", [A]),
        ("[?!]\n[{b}]", ["invalid", B]),
        ("[{a}]\nlook(b)\n]", [A, "invalid"]),
        ("Let me call [look(b)]", ["invalid"]),
        ("look(b)\n]", ["invalid"]),
        ("[", ["invalid"]),
        ("No [ is needed. It is 42.", []),
        ("It is 42, with no [", []),
        ("It is 42, and no ] either.", []),
        ('{{"name": "Ada", "age": 36}}', []),
    ],
)
def test_no_call_is_lost_and_no_mention_is_a_call(dialect, turn, expected):
    assert calls(dialect, turn) == expected


TAG_NAMES = ("tool_call", "tool_response", "think", "function", "parameter", "arg_value", "result")
INSIDE = [f"<{end}{name}>" for name in TAG_NAMES for end in ("", "/")]
INSIDE += ["<function=look>", "<parameter=word>", "<arg_key>", "x"]


@EACH
@pytest.mark.parametrize("tag", INSIDE)
@pytest.mark.parametrize("value", ["{}", "a\n{}\nb", "a {} b"])
def test_a_value_may_hold_any_one_tag(dialect, tag, value):
    call = Call("run", {"code": value.format(tag), "lang": value.format(tag)})
    turn = (
        f"<tool_call>{body(dialect, call)}</tool_call>\n<tool_call>{body(dialect, B)}</tool_call>"
    )
    assert dialect.calls(turn) == [call, B]


@EACH
@given(st.lists(st.sampled_from(INSIDE), max_size=2))
def test_a_string_in_code_may_hold_tags(dialect, tags):
    call = Call("run", {"code": f'print("{"".join(tags)}")'})
    assert dialect.calls(f"<tool_call>{body(dialect, call)}</tool_call>") == [call]


@pytest.mark.parametrize("dialect", [HERMES, QWEN])
def test_a_value_may_hold_a_whole_call_within_a_line(dialect):
    inner = body(dialect, B).replace("\n", "")
    call = Call("run", {"code": f"Write <tool_call>{inner}</tool_call> to call."})
    assert dialect.calls(f"<tool_call>{body(dialect, call)}</tool_call>") == [call]


@pytest.mark.parametrize(
    ("dialect", "turn", "expected"),
    [
        (QWEN, "[<function=run>\n<parameter=code>\na\n</function>\n]", [A]),
        (QWEN, "[<function=run>\n<parameter=code>\na\n[{b}]", [A, B]),
        (QWEN, "[<function=run>\n<parameter=code>\na\n</parameter>\n]", [A]),
        (QWEN, "[<function=run><parameter=code>?</think>\n[{b}]", [B]),
        (
            QWEN,
            "[<function=run>\n<parameter=code>\na\n<parameter=lang>\nc\n</parameter></function>]",
            [Call("run", {"code": "a", "lang": "c"})],
        ),
        (QWEN, '[<function=run>{{"code": "a"}}</function>]', ["invalid"]),
        (QWEN, "[<function=run>" + "<parameter=code>a</parameter>" * 2 + "]", ["invalid"]),
        (GLM, "[run<arg_key>code</arg_key><arg_value>a]", [A]),
        (GLM, "[run<arg_key>code</arg_key>a]", ["invalid"]),
        (GLM, "[run]", [Call("run", {})]),
        (HERMES, '[{{"name": "run", "code": "a"}}]', ["invalid"]),
        (HERMES, '[{a}{{"name": "look", ]', [A, "invalid"]),
        (HERMES, '[{{"name": "run"\n[{b}]', ["invalid", B]),
        (HERMES, "[```json{a}```]", [A]),
    ],
)
def test_a_broken_call_is_made_as_meant_or_is_invalid(dialect, turn, expected):
    assert calls(dialect, turn) == expected


def test_a_json_list_of_calls_is_read_and_so_is_a_long_value():
    long = Call("run", {"code": "\\é\n" * 5000})
    listed = f"<tool_call>[{body(HERMES, long)}, {body(HERMES, B)}]</tool_call>"
    assert HERMES.calls(listed) == [long, B]


@pytest.mark.parametrize(
    ("turn", "expected"),
    [
        ("I use the <look> tag: <look>b</look>", [B]),
        ("I use <look> now <look>b</look>", [B]),
        ("Not <run> but\n<look>b</look>", [B]),
        ('<look>say "<look>"</look>', [Call("look", {"word": 'say "<look>"'})]),
        ('<look>say "<run>"</look>', [Call("look", {"word": 'say "<run>"'})]),
        ("<look>a\n<look>b</look>", ["invalid", B]),
        ("<run>a\n<look>b</look>", ["invalid", B]),
        ("<look>b", ["invalid"]),
        ("b</look>", ["invalid"]),
        ("No <look> is needed. It is 42.", []),
    ],
)
def test_tags_lose_no_call_either(turn, expected):
    assert calls(TAGS, turn) == expected


@pytest.mark.parametrize(
    "answer",
    ['{"name": "Ada", "parameters": {}}', '<answer>{"name": "look", "parameters": {}}</answer>'],
)
def test_json_in_an_answer_is_not_a_call_in_llamas_form(answer):
    assert Tags(None, TOOLS, True, NATIVE_FORMS[0]).calls(answer) == []


@pytest.mark.parametrize("name", ["find-book", "library.find", "import"])
@pytest.mark.parametrize(
    "turn",
    [
        '<|tool_call>call:NAME{title:<|"|>NAME(1)<|"|>}<tool_call|>',
        '<|tool_call_start|>[NAME(title="NAME(1)")]<|tool_call_end|>',
        '[TOOL_CALLS]NAME[ARGS]{"title": "NAME(1)"}',
    ],
)
def test_a_native_call_may_have_a_name_that_is_no_identifier(name, turn):
    schema = {"type": "object", "properties": {"title": {"type": "string"}}}
    tools = [FunctionSchema(name=name, parameters=schema)]
    found = [
        Tags(None, tools, True, form).calls(turn.replace("NAME", name)) for form in NATIVE_FORMS
    ]
    assert [Call(name, {"title": f"{name}(1)"})] in found


@pytest.mark.parametrize(("dialect", "tag"), [(TAGS, "result"), (HERMES, "tool_response")])
def test_only_made_up_results_are_removed(dialect, tag):
    def own(text):
        return dialect.own_text(text.replace("[", f"<{tag}>").replace("]", f"</{tag}>"))

    for text in ("No [ tag is needed. 42", "[ is not needed. 42", "No `[`, 42, and no `]`."):
        assert own(text) == text.replace("[", f"<{tag}>").replace("]", f"</{tag}>")
    assert own("So. [ 7 ] 42") == own("So. [it is 7] 42") == "So.  42"
    assert own("No [ yet. 42\n[7]") == f"No <{tag}> yet. 42\n"
    end = "</look>" if dialect is TAGS else "</tool_call>"
    assert own(f"{end}[ 7 <answer>42") == f"{end}<answer>42"


@pytest.mark.parametrize("dialect", [Tags(None, [], True), Hermes(None, [])])
def test_with_no_tools_nothing_is_removed_or_called(dialect):
    text = "<result>1</result><information>2</information><tool_response>3</tool_response>"
    assert (dialect.own_text(text), dialect.calls(f"{text}<tool_call>")) == (text, [])


Level = enum.IntEnum("Level", {"LOW": 1})


@pytest.mark.parametrize(
    ("kind", "text", "value"),
    [
        (str, "None", "None"),
        (str, "[1]", "[1]"),
        (str | None, "None", None),
        (str | None, "null", None),
        (str | None, "7", "7"),
        (int | None, "None", None),
        (int | str, "7", 7),
        (int | str, "007", "007"),
        (int | str, "true", "true"),
        (float | str, "NaN", "NaN"),
        (bool | str, "False", False),
        (str | list[str], "['a', \"b\"]", ["a", "b"]),
        (dict[str, Any], "{'a': None, 'b': (True, -1.5)}", {"a": None, "b": [True, -1.5]}),
        (Literal["1", "2"], "1", "1"),
        (Literal["all", 1], "1", 1),
        (Level | None, "1", Level.LOW),
        (Any, '{"a": 1}', {"a": 1}),
    ],
)
def test_untyped_text_reaches_the_function_as_its_declared_type(kind, text, value):
    def show(x: kind):
        """Show."""
        return repr(x)

    tool = FunctionTool(show)
    turns = {
        dialect(None, [tool]): f"<tool_call>{body(form, Call('show', {'x': text}))}</tool_call>"
        for dialect, form in ((Qwen35, QWEN), (Glm, GLM))
    }
    for dialect, turn in (turns | {Tags(None, [tool], True): f"<show>{text}</show>"}).items():
        (call,) = dialect.calls(turn)
        assert tool.call(call.arguments).output == repr(value)


def test_a_default_of_none_allows_none_and_a_json_string_stays_a_string():
    def show(x: str = None):  # noqa: RUF013
        """Show."""
        return repr(x)

    tool = FunctionTool(show)
    (call,) = Tags(None, [tool], True).calls("<show>None</show>")
    assert tool.call(call.arguments).output == "None"
    assert tool.call({"x": "None"}).output == "'None'"


def test_an_invalid_call_says_what_to_write():
    assert QWEN.calls("<tool_call>?</tool_call>") == [Malformed(QWEN.form)]
