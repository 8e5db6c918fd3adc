"""Turns what a call demands of its reply into the grammar that an engine decodes under."""

import importlib.util
from typing import Any

from copes.chat.grammar import turn_grammar, unenforced_keyword
from copes.envs.agent import Agent
from copes.envs.answer_schema import grammar_problem
from copes.envs.rollout.openai_api import ApiError, ChatRequest, FunctionSchema
from copes.utils.imports import how_to_install
from copes.utils.progress import warn_once


def grammar_of(chat: ChatRequest, agent: Agent, prompt: str) -> str | None:
    """Return the call's grammar, or None if its reply is free. `prompt` is the prompt's end."""
    tools, schema = chat.callable_functions, chat.reply_schema
    is_bound = chat.must_call or schema is not None
    if not is_bound and not any(tool.strict for tool in tools):
        return None
    if importlib.util.find_spec("xgrammar") is None:
        if is_bound:
            message = f"typed output needs xgrammar: {how_to_install('structured')}"
            raise ApiError(message, "unsupported_value")
        warn_once(f"strict tools are not enforced without xgrammar: {how_to_install('structured')}")
        return None
    _check_enforceable(schema, "response_format", is_strict=True)
    for tool in tools:
        _check_enforceable(tool.parameters, f"the tool {tool.name}", is_bound and bool(tool.strict))
    grammar = turn_grammar(
        agent.dialect.name,
        tools if chat.must_call else list(map(_relax_unless_strict, tools)),
        schema,
        must_call=chat.must_call,
        is_parallel=chat.parallel_tool_calls and not chat.named_function,
        marks=agent.reasoning_marks,
        prompt=prompt,
    )
    if problem := grammar_problem(grammar):
        if is_bound:
            raise ApiError(f"a schema cannot be enforced ({problem}): simplify it", "invalid_value")
        warn_once(f"strict tools are not enforced, since a schema cannot be ({problem})")
        return None
    return grammar


def _relax_unless_strict(tool: FunctionSchema) -> FunctionSchema:
    """Return a tool that may leave out arguments or add some, unless it is strict."""
    if tool.strict:
        return tool
    named = tool.parameters.get("properties", {})
    parameters = {"properties": {name: {} for name in named}, "additionalProperties": True}
    return tool if len(named) == 1 else tool.model_copy(update={"parameters": parameters})


def _check_enforceable(schema: Any, owner: str, is_strict: bool) -> None:
    if keyword := unenforced_keyword(schema):
        problem = f"the schema of {owner} has {keyword}, which decoding cannot enforce"
        if is_strict:
            raise ApiError(f"{problem}: remove it, and check that in your code", "invalid_value")
        warn_once(f"{problem}, so an argument may break it")
