"""A user's typed, documented function as a tool."""

import copy
import functools
import inspect
import json
import re
from collections.abc import Callable, Collection, Mapping
from concurrent.futures import Executor
from contextlib import suppress
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field, PydanticUserError, ValidationError, create_model
from pydantic.json_schema import GenerateJsonSchema
from pydantic_core import to_json

from copes.chat.parsers.base import literal
from copes.errors import UserError, first_line
from copes.tools.protocol import InvalidCall, ToolError, ToolResult
from copes.utils.caller import Caller
from copes.utils.user_code import function_name, without_partial


class FunctionTool:
    """The function's name, docstring and signature are what the model is told.

    A string that it returns is shown as it is, and any other value as JSON. To tell the model of
    its mistake, it raises `InvalidCall`. Any other exception means that the tool has failed, and is
    never scored, which would teach the model to avoid the tool. Results are cached only if
    the function has the attribute `repeatable = True`. It is called from many threads at once; an
    async function runs on the event loop that all users' code shares.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        timeout: float | None = None,
        shown_errors: Collection[str] = (),
    ) -> None:
        """`shown_errors` names the exceptions that count as the model's mistakes."""
        self._shown_errors = shown_errors
        named, self.name = without_partial(function), function_name(function)
        if not re.fullmatch(r"\w+", self.name):
            raise UserError(f"the tool {self.name} has no name: define it with def")
        self.description = inspect.getdoc(named) or ""
        if not self.description:
            raise UserError(f"the tool {self.name} has no docstring: tell the model what it does")
        try:
            self._signature = inspect.signature(function, eval_str=True)
            self._model = _argument_model(self.name, self._signature)
            self.parameters = self._model.model_json_schema(schema_generator=_Untitled)
        except (NameError, PydanticUserError) as error:
            raise UserError(
                f"the tool {self.name} has a type that a model cannot write "
                f"({first_line(error):.120}): use str, int, float, bool, lists or dicts"
            ) from error
        del self.parameters["title"]
        self._function = function
        self._repeatable = getattr(named, "repeatable", False) is True
        self._caller = Caller(timeout)

    def call(self, arguments: Mapping[str, Any]) -> ToolResult:
        return self.call_as(self._function, arguments)

    def call_as(
        self,
        function: Callable[..., Any],
        arguments: Mapping[str, Any],
        thread: Executor | None = None,
    ) -> ToolResult:
        """Call another function of the same signature, such as one instance's method."""
        bound = self._signature.bind_partial()
        values = (value for _, value in self._validate(dict(arguments)))
        bound.arguments.update(zip(self._signature.parameters, values, strict=True))
        name, where = f"the tool {self.name}", f"on {dict(arguments)!r:.300}"
        try:
            value = self._caller.call(
                functools.partial(function, *bound.args, **bound.kwargs),
                name,
                where,
                error=ToolError,
                thread=thread,
                expected=(InvalidCall,),
                fix="fix it, or raise copes.tools.InvalidCall where the mistake is the model's",
            )
        except ToolError as error:
            if (cause := error.__cause__) is None:
                raise
            if any(kind.__name__ in self._shown_errors for kind in type(cause).__mro__):
                shown = InvalidCall(str(cause) or first_line(cause))
                shown.is_exception = True
                raise shown from None
            more = f"or add {type(cause).__name__} to agent.shown_errors"
            raise error.reworded(f"{error}, {more}") from cause
        try:
            output = value if isinstance(value, str) else _as_text(value)
        except Exception as error:
            raise ToolError(
                f"{name} returned what cannot be shown ({first_line(error)}) {where}: return text"
            ) from error
        return ToolResult(True, output, self._repeatable, _for_rewards(value))

    def close(self) -> None:
        self._caller.close()

    def _validate(self, arguments: dict[str, Any]) -> BaseModel:
        # `lang: str = None` allows None, though its type does not say so.
        for name, parameter in self._signature.parameters.items():
            if parameter.default is None and arguments.get(name) is None:
                arguments.pop(name, None)
        try:
            return self._model.model_validate(arguments)
        except ValidationError as error:
            refused = {str(problem["loc"][0]) for problem in error.errors() if problem["loc"]}
        # Models also write a list, a dict or null inside a string.
        for name in refused & arguments.keys():
            if isinstance(arguments[name], str):
                arguments[name] = literal(arguments[name])
        try:
            return self._model.model_validate(arguments)
        except ValidationError as error:
            problems = (f"{'.'.join(map(str, p['loc']))}: {p['msg']}" for p in error.errors()[:3])
            raise InvalidCall("; ".join(problems)) from None


def _argument_model(tool: str, signature: inspect.Signature) -> type[BaseModel]:
    fields: dict[str, Any] = {}
    for index, (name, parameter) in enumerate(signature.parameters.items()):
        if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            raise UserError(f"the tool {tool} takes {parameter}: name each of its arguments")
        if parameter.annotation is parameter.empty:
            raise UserError(f"the tool {tool} gives no type for {name}: write, say, {name}: str")
        default = ... if parameter.default is parameter.empty else parameter.default
        # Under an alias, since pydantic keeps names such as `json` and `_x` for itself.
        fields[f"argument_{index}"] = (Annotated[parameter.annotation, Field(alias=name)], default)
    config = ConfigDict(extra="forbid", coerce_numbers_to_str=True)
    return create_model(tool, __config__=config, **fields)


def _for_rewards(value: object) -> object:
    """Return a result as TRL gives it to a reward: a list as it is now, and all else as text."""
    if isinstance(value, list):
        with suppress(Exception):  # An environment may go on to change its own list.
            return copy.deepcopy(value)
        return list(value)
    return None if isinstance(value, str) else str(value)


def _as_text(value: object) -> str:
    if hasattr(value, "tolist"):  # NumPy's and torch's numbers and arrays.
        value = value.tolist()
    text = to_json(value, fallback=str).decode()
    return json.loads(text) if text.startswith('"') else text


class _Untitled(GenerateJsonSchema):
    """Titles only repeat the names, and every prompt would pay for them."""

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False
