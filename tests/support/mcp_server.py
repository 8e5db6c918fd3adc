"""A real MCP server, with a tool for each way in which a call can end."""

import asyncio
import os

from mcp.server.mcpserver import Image, MCPServer
from mcp.server.mcpserver.exceptions import ToolError
from mcp.types import CallToolResult, TextContent

server = MCPServer("tests", log_level="CRITICAL")
pair = asyncio.Barrier(2)


@server.tool()
def total(numbers: list[int]) -> int:
    """Add numbers."""
    return sum(numbers)


@server.tool()
def about(variable: str) -> str:
    """Give the process's id and one of its variables."""
    return f"{os.getpid()} {os.environ.get(variable)}"


@server.tool()
async def meet() -> str:
    """Wait for another call."""
    await pair.wait()
    return "met"


@server.tool()
def picture() -> Image:
    """Give what is not text."""
    return Image(data=b"x", format="png")


@server.tool()
def shelves() -> CallToolResult:
    """Give a summary, and the details as a structured result."""
    summary = TextContent(type="text", text="One is free.")
    return CallToolResult(content=[summary], structured_content={"free": ["oak"]})


@server.tool()
def fail(how: str) -> str:
    """Refuse, crash or exit."""
    if how == "exit":
        os._exit(1)
    raise ToolError("no such city") if how == "refuse" else KeyError(how)


if __name__ == "__main__":
    server.run()
