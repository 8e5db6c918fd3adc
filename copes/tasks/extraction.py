"""The final answer in a model's text, by the paper's rules, in time linear in the text."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

_OPEN, _CLOSE = "<answer>", "</answer>"
_BOX = r"\\(?:boxed|fbox|framebox)(?![a-zA-Z])"
_MARKS = re.compile(
    rf"""
      (?P<empty> {_BOX} \s*+ \{{ \s*+ \}} )
    | (?P<box> {_BOX} \s*+ \{{ )
    # Without braces: a number, or a short word that ends its formula. Not "in \boxed form".
    | {_BOX} [ ]*+ (?P<bare> [^\s${{}}]{{1,20}}+ (?=\$) | -?\d++ (?:[.,/]\d++)*+ )
    | \\\\(?=[{{}}]) | \\[{{}}]
    | (?P<open> \{{ ) | (?P<close> \}} )
    """,
    re.VERBOSE,
)


@dataclass(frozen=True)
class Extraction:
    text: str
    has_block: bool
    has_box: bool


def extract(outputs: Sequence[str]) -> Extraction:
    """The last box of the latest complete block, else that block, else the last box, else all."""
    turns = outputs[::-1]
    block = next((found for found in map(last_block, turns) if found is not None), None)
    in_block = last_box(block) if block else None
    box = in_block or next(filter(None, map(last_box, turns)), None)
    text = (box or "\n".join(outputs)) if block is None else (in_block or block)
    return Extraction(text.strip(), has_block=block is not None, has_box=box is not None)


def last_block(text: str) -> str | None:
    start = text.rfind(_OPEN, 0, max(text.rfind(_CLOSE), 0))
    return None if start < 0 else text[start + len(_OPEN) : text.index(_CLOSE, start)]


def last_box(text: str) -> str | None:
    """What the last closed box holds. An empty box, as prompts quote it, holds no value."""
    first = re.search(_BOX, text)
    if first is None:
        return None
    groups: list[int | None] = []  # Where each open box starts; None for other braces.
    last = (0, 0)
    for mark in _MARKS.finditer(text, first.start()):
        if mark.lastgroup == "box":
            groups.append(mark.end())
        elif mark.lastgroup == "open":
            groups.append(None)
        elif mark.lastgroup == "bare":
            last = mark.span("bare")
        elif mark.lastgroup == "close" and groups and (start := groups.pop()) is not None:
            last = max(last, (start, mark.start()))
    return text[last[0] : last[1]].strip() or None
