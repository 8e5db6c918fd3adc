"""What passes between the client and a server.

A server starts with a `Setup` as JSON, and its first packet is a `Handshake`. A request is a packet
of three descriptors: the code, a file for the output, and a socket for the reply. On that socket
the fork sends its marks before the program starts, and the server an `Ending` once it is reaped.
"""

from typing import NamedTuple

CONFINED = b"confined"
REPEATABLE = b"repeatable"
MAX_PACKET = 4096


class Limits(NamedTuple):
    seconds: float
    memory: int
    disk: int


class Setup(NamedTuple):
    kind: str
    folder: str
    limits: Limits
    packages: list[str]
    """Folders to import from."""
    readable: list[str]


class Handshake(NamedTuple):
    layers: list[str]
    missing: list[str]


class Ending(NamedTuple):
    status: int
    """The exit status, or minus the signal."""
    breach: str | None
    """The limit that the program went past, in words for the model."""
