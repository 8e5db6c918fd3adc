"""The `python`, `search` and `mcp` tables of the configuration."""

from typing import Self
from urllib.parse import urlsplit

from pydantic import Field, field_validator, model_validator

from copes.utils.settings import Settings


class PythonSettings(Settings):
    timeout: float = Field(default=10.0, gt=0, le=86_400)
    """Seconds that a program may run."""
    memory_mb: int = Field(default=1024, ge=64, le=2**20)
    """A program's memory in MiB, beyond the preloaded libraries."""
    disk_mb: int = Field(default=64, ge=1, le=2**20)
    """MiB for a program's scratch folder and output together."""
    max_output: int = Field(default=4000, ge=100, le=2**24)
    """Characters of output that the model sees. Longer output loses its middle."""
    workers: int | None = Field(default=None, ge=1, le=256)
    """Concurrent programs a replica. Unset: one a core, from 4 to 16."""
    allow_unisolated: bool = False
    """Run programs without Landlock or seccomp, and so with your privileges."""


class SearchSettings(Settings):
    index: str | None = None
    """A folder from `copes index`, or with a FAISS index and its corpus."""
    url: str | None = None
    """A Search-R1 `/retrieve` server, instead of an index."""
    top_k: int = Field(default=3, ge=1, le=1000)
    """Passages that a search returns."""
    max_passage: int = Field(default=2000, ge=1)
    """Characters of a passage that the model sees."""
    encoder: str | None = None
    """A dense index's E5 model. Unset: its builder, or E5 v2 of its width."""
    timeout: float = Field(default=30.0, gt=0, le=86_400)
    """Seconds to wait for the server."""
    retries: int = Field(default=4, ge=0, le=100)
    """Further tries, after growing pauses, when the server fails."""

    @field_validator("url")
    @classmethod
    def _is_http(cls, url: str | None) -> str | None:
        if url is not None:
            parts = urlsplit(url)
            if parts.scheme not in ("http", "https") or not parts.hostname:
                raise ValueError(f"search.url {url!r} is no address: use http://HOST:PORT/retrieve")
        return url

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        if self.index is not None and self.url is not None:
            raise ValueError("search.index and search.url are both set: keep one")
        return self


class McpSettings(Settings):
    command: str
    """An MCP server's program, over stdio. `python` is the one that runs CoPES."""
    args: tuple[str, ...] = ()
    """Its arguments."""
    env: tuple[str, ...] = ()
    """Environment variables to pass on, beyond `PATH`, `HOME` and the like."""
    tools: tuple[str, ...] = ()
    """The tools to offer. Empty: all."""
