"""Python's parser, for code that runs on several threads."""

import ast
import threading
from typing import Any

# Before 3.11.8, Python counts the depth of the tree that is being built once for all threads. If a
# finaliser lets another thread parse meanwhile, it raises SystemError (CPython's gh-106905).
_parsing = threading.RLock()


def parse_python(text: str, mode: str, name: str = "<unknown>") -> Any:
    """Do as `ast.parse`, one thread at a time."""
    with _parsing:
        return ast.parse(text, name, mode)


def python_literal(text: str) -> Any:
    """Return the value that has this `repr`."""
    return ast.literal_eval(parse_python(text, "eval"))
