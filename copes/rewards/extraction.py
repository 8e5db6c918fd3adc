"""The final answer in a model's text, found in linear time, and the paper's reward for it."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from copes.utils.latex import last_box

_OPEN, _CLOSE = "<answer>", "</answer>"
_TAG = r"(?:seed:|mm:)?think|thinking|thought|reasoning"
_REASONING = re.compile(
    rf"(?P<open><(?:{_TAG})>|\[THINK\]|◁think▷|<\|(?:START_THINKING|begin_of_thought)\|>"
    r"|<\|channel\|>analysis|<\|channel>thought)"
    rf"|</(?:{_TAG})>|\[/THINK\]|◁/think▷|<\|(?:END_THINKING|end_of_thought)\|>"
    r"|<\|channel\|>final<\|message\|>|<channel\|>"
)
_STATEMENT = re.compile(
    r"""
      (?<!wrong\ )(?<!incorrect\ )(?<![a-z0-9])
      (?: answer(?:\ to\ th(?:e|is)\ [a-z]{1,10})? | ans | (?<=correct\ )(?:option|choice) )
      (?: [*_}]{0,3}\ ?(?:is\b|[:=]) | (?<=[*_\#\ ]answer)[*_]{0,3}\ ?(?=\n) )
    | 答案[是为：:] | \#{4}
    """,
    re.IGNORECASE | re.VERBOSE,
)
_AFTERWORD = re.compile(
    r"(?<=[\s.])(?:I hope|Hope th|Let me know)[a-zA-Z ',]{0,80}[.!]?\s*\Z"
    r"|\n[*_# ]{0,6}(?:Explanation|Reasoning|Justification|Verification)[*_]{0,2}[:\n]"
)

_LABEL = re.compile(
    r"""
    (?P<word> (?i:(?:the\ )?(?:option|choice|letter))\ )?
    (?: \(\ ?(?P<round>[A-Ja-j])\ ?\) | \[(?P<square>[A-J])\] | (?P<bare>[A-Ja-h]) )
    (?P<mark> \ ?[.):] )? (?P<rest> .* )
    """,
    re.VERBOSE | re.DOTALL,
)
# A second choice, or words that take the first one back.
_HEDGE = re.compile(
    r"""
      (?<![\w}])\(\ ?[A-J]\ ?\) | (?:^|[\ ,;])[A-J](?:\)|[.:]\ ) | ^\W*[A-J]$
    | ^(?:[,;/&]|(?:or|and|is|isn't)\b) | (?:\b(?:or|maybe|perhaps|option|choice)|[,;/])\ ?[A-J]$
    """,
    re.VERBOSE,
)

TOOL_BONUS = 0.1
FORMAT_PENALTY = 0.5
"""The cost of a missing answer block. A missing box costs the same again."""


@dataclass(frozen=True)
class Extraction:
    text: str
    has_block: bool
    has_box: bool


def extract(outputs: Sequence[str]) -> Extraction:
    r"""Return the final answer in `outputs`, the model's own text with one string a turn.

    An answer in the reasoning is a draft. It counts only if the output ends in that reasoning and
    gives no answer outside it.

    >>> extract([r"<think>Perhaps \boxed{41}.</think> So \boxed{42}."]).text
    '42'
    """
    spoken, closing_thought = _split_reasoning(outputs)
    found = _best_answer(spoken)
    if closing_thought and not (found.has_block or found.has_box):
        return _best_answer(closing_thought)
    return found


def stated_answer(text: str) -> str:
    """Return what follows the last "Answer:" or the like, without Markdown; else all of `text`.

    >>> stated_answer("Working. **Final answer:** 34")
    '34'
    """
    *before, stated = _STATEMENT.split(text)
    if not before:
        return text
    # A font or an emphasis may open before "Answer" and close before or after the value.
    stated = _AFTERWORD.split(stated)[0].lstrip("*_:：} \n").rstrip()
    stated = re.sub(r"[*_]{1,3}\.?\Z", "", stated)
    return stated.removesuffix("}") if stated.count("}") > stated.count("{") else stated


def _split_reasoning(outputs: Sequence[str]) -> tuple[list[str], list[str]]:
    """Return the pieces of text outside the reasoning, and any reasoning that ends the output."""
    pieces: list[tuple[bool, str]] = []
    is_reasoning = False
    for turn in outputs:
        start = 0
        for mark in _REASONING.finditer(turn):
            # A chat template may have opened the reasoning, so a first mark can close it.
            was_reasoning = is_reasoning or not (start or mark["open"])
            pieces.append((was_reasoning, turn[start : mark.start()]))
            is_reasoning, start = bool(mark["open"]), mark.end()
        pieces.append((is_reasoning, turn[start:]))
    closing = itertools.takewhile(lambda piece: piece[0] or not piece[1].strip(), pieces[::-1])
    spoken = [text for is_thought, text in pieces if not is_thought]
    return spoken, [text for is_thought, text in closing if is_thought][::-1]


def _best_answer(pieces: Sequence[str]) -> Extraction:
    """Take the latest complete block's last box, else that block, else the last box, else all."""
    latest_first = pieces[::-1]
    block = next((found for found in map(_last_block, latest_first) if found is not None), None)
    in_block = last_box(block) if block else None
    box = in_block or next(filter(None, map(last_box, latest_first)), None)
    text = (box or "\n".join(pieces)) if block is None else (in_block or block)
    return Extraction(text.strip(), has_block=block is not None, has_box=box is not None)


def _last_block(text: str) -> str | None:
    start = text.rfind(_OPEN, 0, max(text.rfind(_CLOSE), 0))
    return None if start < 0 else text[start + len(_OPEN) : text.index(_CLOSE, start)]


class Choice(NamedTuple):
    letter: str
    text: str
    """What follows the label, if anything does."""


def read_choice(text: str) -> Choice | None:
    """Return the one choice that plain `text` names, or None if it names none or several.

    >>> read_choice("(C) 12"), read_choice("C or D")
    (Choice(letter='C', text='12'), None)
    """
    found = _LABEL.fullmatch(text.replace("**", "").strip())
    if not found:
        return None
    letter, rest = found["round"] or found["square"] or found["bare"], found["rest"]
    is_marked = found["mark"] or found["word"] or not found["bare"]
    is_apart = rest[:1].isspace() or (letter.isupper() and not found["bare"] and rest[:1] != "^")
    if rest and not (is_marked and is_apart and not _HEDGE.search(rest.strip())):
        return None
    return Choice(letter.upper(), rest.strip())


def is_letter(gold: str) -> bool:
    """Return whether `gold` is a choice's label alone. A bare small letter is a variable."""
    choice = read_choice(gold)
    return choice is not None and not choice.text and gold.strip() != choice.letter.lower()


def training_reward(
    score: float, extraction: Extraction, used_tool: bool, penalty: float = FORMAT_PENALTY
) -> float:
    bonus = TOOL_BONUS if used_tool and score > 0 else 0.0
    missing = (not extraction.has_block) + (not extraction.has_box)
    return score - penalty * missing + bonus
