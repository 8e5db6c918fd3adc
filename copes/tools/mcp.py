"""The tools of an MCP server, which the official SDK starts and talks to over stdio."""

import json
import logging
import os
import sys
from collections.abc import Mapping
from contextlib import ExitStack, closing
from typing import Any

import anyio
from anyio.abc import TaskStatus
from anyio.from_thread import start_blocking_portal

from copes.chat.parsers.base import literal
from copes.errors import UserError, first_line
from copes.redaction import replaced, secrets_in
from copes.tools.protocol import InvalidCall, ToolError, ToolResult
from copes.tools.settings import McpSettings
from copes.utils.caller import Caller
from copes.utils.imports import require

log = logging.getLogger(__name__)


class McpServer:
    """One process, which all of a replica's episodes share."""

    def __init__(self, name: str, settings: McpSettings, timeout: float | None = None) -> None:
        self._sdk = require("mcp", "mcp")
        self.label = f"the MCP server {name}"
        given = {name: os.environ.get(name, "") for name in settings.env}
        self.secrets = secrets_in({"mcp": {name: settings.model_dump()}} | given)
        """What the server was given, and may repeat where a run's files would keep it."""
        parameters = self._parameters(settings)
        with ExitStack() as opened:
            self._portal = opened.enter_context(start_blocking_portal(name="copes-mcp"))
            # Cancelling `_serve` makes the SDK end the server's process.
            opened.callback(self._portal.call, self._portal.stop, True)
            self._caller = opened.enter_context(closing(Caller(timeout)))
            _, (self._client, listed) = self._caller.call(
                lambda: self._portal.start_task(self._serve, parameters),
                self.label,
                "while starting",
                error=UserError,
                fix=f"check mcp.{name}.command and its args by running them",
            )
            self.tools = [McpTool(self, each) for each in self._select_tools(listed, settings)]
            self._opened = opened.pop_all()

    def call(self, tool: str, arguments: dict[str, Any]) -> Any:
        """Return the SDK's result."""
        request = self._portal.start_task_soon(self._call, tool, arguments)
        try:
            return self._caller.call(
                request.result,
                f"the tool {tool} of {self.label}",
                f"on {arguments!r:.300}",
                error=ToolError,
                expected=(InvalidCall,),
            )
        finally:
            request.cancel()  # It may have overrun.

    def close(self) -> None:
        self._opened.close()

    def _parameters(self, settings: McpSettings) -> Any:
        if unset := [name for name in settings.env if name not in os.environ]:
            raise UserError(f"{self.label} is to be given {unset[0]}, which is not set: export it")
        return self._sdk.StdioServerParameters(
            command=sys.executable if settings.command == "python" else settings.command,
            args=list(settings.args),
            env={name: os.environ[name] for name in settings.env},
        )

    def _select_tools(self, listed: list[Any], settings: McpSettings) -> list[Any]:
        by_name = {tool.name: tool for tool in listed}
        if not by_name:
            raise UserError(f"{self.label} has no tools: name another server")
        if unknown := [name for name in settings.tools if name not in by_name]:
            raise UserError(f"{self.label} has no tool {unknown[0]}: use {', '.join(by_name)}")
        return [by_name[name] for name in settings.tools or by_name]

    async def _serve(self, parameters: Any, task_status: TaskStatus[tuple[Any, list[Any]]]) -> None:
        """Hold the connection, since the SDK must be entered and left by the same task."""
        try:
            # A progress bar swaps `sys.stderr` for a stream that has no file.
            transport = self._sdk.stdio_client(parameters, errlog=sys.__stderr__)
            async with self._sdk.Client(transport) as client:
                page = await client.list_tools()
                listed = list(page.tools)
                while page.next_cursor:
                    page = await client.list_tools(cursor=page.next_cursor)
                    listed += page.tools
                task_status.started((client, listed))
                await anyio.sleep_forever()
        except ExceptionGroup as group:
            cause: Exception = group
            while isinstance(cause, ExceptionGroup):
                cause = cause.exceptions[0]
            raise cause from None

    async def _call(self, tool: str, arguments: dict[str, Any]) -> Any:
        try:
            return await self._client.call_tool(tool, arguments)
        except self._sdk.MCPError as error:
            if error.code == self._sdk.types.INVALID_PARAMS:
                raise InvalidCall(replaced(first_line(error), self.secrets)) from None
            raise


class McpTool:
    """An error that the server reports is shown to the model, as the protocol intends."""

    def __init__(self, server: McpServer, listed: Any) -> None:
        self.name: str = listed.name
        self.description: str = replaced(listed.description or "", server.secrets).strip()
        schema = json.loads(replaced(json.dumps(listed.input_schema), server.secrets))
        self.parameters: dict[str, Any] = {"properties": {}} | schema
        self._server = server
        validators = require("jsonschema.validators", "mcp")
        # With an empty registry, a `$ref` to an address is never fetched.
        self._validator = validators.validator_for(self.parameters)(
            self.parameters, registry=require("referencing", "mcp").Registry()
        )
        self._has_warned = False

    def call(self, arguments: Mapping[str, Any]) -> ToolResult:
        result = self._server.call(self.name, self._validate(dict(arguments)))
        parts = [_text_of(part) for part in result.content]
        structured = result.structured_content
        if structured is not None and not (parts and _texts_contain(parts, structured)):
            parts.append(json.dumps(structured, ensure_ascii=False))
        output = replaced("\n".join(parts), self._server.secrets)
        if result.is_error:
            # The SDK's server says this, and no more, of an exception that the tool did not mean.
            if output == f"Error executing tool {self.name}":
                raise ToolError(
                    f"the tool {self.name} of {self._server.label} crashed on "
                    f"{dict(arguments)!r:.300}: fix it, or raise the SDK's ToolError where the "
                    "mistake is the model's"
                )
            if not self._has_warned:
                self._has_warned = True
                log.warning("the model is shown errors of %s, such as %.200r", self.name, output)
        return ToolResult(not result.is_error, output)

    def close(self) -> None:
        """Do nothing, since the server is closed once, by its owner."""

    def _validate(self, arguments: dict[str, Any]) -> dict[str, Any]:
        # Models also write a number, a list or null inside a string.
        refused = {each.path[0] for each in self._validator.iter_errors(arguments) if each.path}
        for name in refused:
            if isinstance(arguments[name], str):
                arguments[name] = literal(arguments[name])
        if errors := list(self._validator.iter_errors(arguments))[:3]:
            places = (".".join(map(str, error.path)) for error in errors)
            pairs = zip(places, errors, strict=True)
            raise InvalidCall("; ".join(f"{at}{at and ': '}{e.message:.200}" for at, e in pairs))
        return arguments


def _text_of(part: Any) -> str:
    text = getattr(getattr(part, "resource", part), "text", None)
    return text if isinstance(text, str) else f"[{getattr(part, 'uri', None) or part.type}]"


def _texts_contain(texts: list[str], structured: Any) -> bool:
    """Return whether a result's texts already hold its structured form, as they usually do."""
    forms = [structured]
    if isinstance(structured, dict) and structured.keys() == {"result"}:
        forms.append(structured["result"])  # The SDK wraps a value that is no object.
    values = list(map(literal, texts))
    for form in forms:
        if form in texts or form in values:
            return True
        # The SDK gives each item of a list a text of its own.
        if isinstance(form, list) and len(form) == len(texts):
            rows = zip(form, texts, values, strict=True)
            if all(item in (text, value) for item, text, value in rows):
                return True
    return False
