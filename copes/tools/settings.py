"""The `python`, `search` and `mcp` tables of the configuration."""

from typing import Self

from pydantic import Field, field_validator, model_validator

from copes.utils.settings import Settings, http_address


class PythonSettings(Settings):
    timeout: float = Field(default=10.0, gt=0, le=86_400)
    """A program is stopped after this many seconds."""
    memory_mb: int = Field(default=1024, ge=64, le=2**20)
    """The memory in MiB that a program may use beyond the preloaded libraries."""
    disk_mb: int = Field(default=64, ge=1, le=2**20)
    """The space in MiB for a program's scratch folder and output together."""
    max_output: int = Field(default=4000, ge=100, le=2**24)
    """The model sees at most this many characters of a program's output. Longer output loses its
    middle."""
    workers: int | None = Field(default=None, ge=1, le=256)
    """The number of programs that a replica runs at once. If unset, it is one for each core, from 4
    to 16."""
    allow_unisolated: bool = False
    """If true, programs may run without Landlock or seccomp, and so with your privileges."""


class SearchSettings(Settings):
    index: str | None = None
    """The search index: a folder from `copes index`, or one with a FAISS index and its corpus."""
    url: str | None = None
    """The address of a Search-R1 `/retrieve` server to use instead of an index."""
    top_k: int = Field(default=3, ge=1, le=1000)
    """The number of passages that a search returns."""
    max_passage: int = Field(default=2000, ge=1)
    """The model sees at most this many characters of each passage."""
    encoder: str | None = None
    """The E5 model that embeds queries for a dense index. If unset, it is the one that built the
    index, or E5 v2 of the index's width."""
    timeout: float = Field(default=30.0, gt=0, le=86_400)
    """A request to the search server fails after this many seconds."""
    retries: int = Field(default=4, ge=0, le=100)
    """A failed request to the search server is tried again this many times, after growing
    pauses."""

    @field_validator("url")
    @classmethod
    def _is_http(cls, url: str | None) -> str | None:
        if url is not None and http_address(url) is None:
            raise ValueError("search.url is no address: use http://HOST:PORT/retrieve")
        return url

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        if self.index is not None and self.url is not None:
            raise ValueError("search.index and search.url are both set: keep one")
        return self


class McpSettings(Settings):
    command: str
    """The program of an MCP server that speaks over stdio. `python` is the interpreter that runs
    CoPES."""
    args: tuple[str, ...] = ()
    """The arguments of the server's program."""
    env: tuple[str, ...] = ()
    """The names of environment variables to pass to the server, beyond `PATH`, `HOME` and the
    like."""
    tools: tuple[str, ...] = ()
    """The server's tools that the model is offered. If empty, it is offered all of them."""
