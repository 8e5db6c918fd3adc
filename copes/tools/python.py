"""The sandbox as the agent's `python` tool."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from copes.errors import CopesError
from copes.tools.protocol import ToolResult, text_argument, text_schema
from copes.tools.sandbox.client import PythonSandbox
from copes.tools.settings import PythonSettings


class PythonTool:
    name = "python"
    description = (
        "Run a Python program and return what it prints. NumPy, SciPy and SymPy can be imported. "
        "Nothing is kept from one call to the next."
    )
    parameters = text_schema("code", "The program.")

    def __init__(self, settings: PythonSettings) -> None:
        self._sandbox = PythonSandbox(**settings.model_dump())

    def call(self, arguments: Mapping[str, Any]) -> ToolResult:
        result = self._sandbox.run(text_argument(arguments, "code"))
        return result if result.output else replace(result, output="The program printed nothing.")

    def close(self) -> None:
        self._sandbox.close()


@dataclass(frozen=True)
class IsolationStatus:
    isolated: bool
    summary: str

    def __str__(self) -> str:
        return self.summary


def isolation_status() -> IsolationStatus:
    """Run a program to find out what confines it on this machine."""
    try:
        with PythonSandbox() as sandbox:
            return IsolationStatus(True, f"isolated by {sandbox.isolation} and resource limits")
    except CopesError as error:
        return IsolationStatus(False, str(error))
