"""The `[server]` table."""

from typing import Any

from pydantic import field_validator

from copes.utils.settings import Settings, api_key_in, http_address

# Each load pauses the server's batch, so `auto` has this many members, with several problems each.
SERVER_POPULATION = 32


class ServerSettings(Settings):
    url: str | tuple[str, ...] | None = None
    """The address of a running vLLM server, such as `http://127.0.0.1:8000`, or a list of them.
    The run then trains an adapter through it, and starts no engine."""
    folder: str | None = None
    """A folder for the members' files, which every server can read at the same path."""
    api_key_env: str | None = None
    """The name of the environment variable that holds the servers' API key."""

    @property
    def urls(self) -> tuple[str, ...]:
        return (self.url,) if isinstance(self.url, str) else self.url or ()

    def api_key(self) -> str | None:
        return api_key_in(self.api_key_env, "server.api_key_env")

    @field_validator("url", mode="before")
    @classmethod
    def _check_urls(cls, given: Any) -> Any:
        listed = given.strip("[]").split(",") if _is_typed_list(given) else given
        if not isinstance(listed, list | tuple):
            return given if given is None else _address(given)
        if not (urls := tuple(map(_address, listed))) or len(set(urls)) < len(urls):
            raise ValueError("server.url is empty, or names a server twice: list each one once")
        return urls


def _is_typed_list(given: Any) -> bool:
    return isinstance(given, str) and (given.startswith("[") or given.count("://") > 1)


def _address(given: Any) -> str:
    """Return the root of a server. No error quotes the address, which may hold a secret."""
    if (parts := http_address(given if isinstance(given, str) else "")) is None:
        raise ValueError("server.url is not an address: write it as http://HOST:PORT")
    if "@" in parts.netloc or parts.query or parts.fragment:
        raise ValueError(
            "server.url holds a user or a query, which the run's folder would keep: remove it, "
            "and name the variable with the key as server.api_key_env"
        )
    return parts.geturl().rstrip("/").removesuffix("/v1")
