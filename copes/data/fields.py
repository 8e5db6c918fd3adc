"""The columns that go into a prompt beside the question, and those that nothing shows."""

import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from copes.data.rows import folded, named_items, structured, text_of

QUESTION = "{question}"

# A LaTeX command's arguments are matched only to be passed over, as in \boxed{x}.
_FIELD = re.compile(r"\\[a-zA-Z]{2,}(?:\{[^{}]*\})+|\{(\w(?:[\w .-]*\w)?)\}")
_ANSWER = re.compile("answer|solution")
# Folded names of what public sets keep beside a problem: its source, its kind or its working.
_METADATA_NAMES = re.compile(
    r".*(answer|solution|rationale|explanation|reasoning|response|completion|source|type|url).*"
    r"|(unique|question|problem|task|sample|example|row|entity|evidences|q|u|uu|g)?ids?"
    r"|(problem)?(idx|index)|indexlevel\d|unnamed:\d+|level|difficulty|grade|year|split|ability"
    r"|lang(uage)?|tags|dataset|meta(data)?|extrainfo|rewardmodel|output|cot(content)?|label"
    r"|supportingfacts|evidences|questiondecomposition"
)
_WORKING_NAMES = ("equation", "formula")
# A custom task's other columns are for its reward, unless they read as part of the problem.
_PROBLEM_NAMES = re.compile(
    r"question|problem|query|prompt|input|instructions?|messages|context|paragraphs|documents?"
    r"|table|hint|images?|figure|diagram|choices|options|history"
)

_STORY_NAMES = ("body", "story", "passage")
_MIN_REPEAT_LENGTH = 20
"""A shorter text may occur in another by chance, as the input 3 does in "Add 3 to it"."""


def field_names(prompt: str) -> list[str]:
    """Return the names in braces that may be columns, other than `question`."""
    return [name for name in dict.fromkeys(_FIELD.findall(prompt)) if name not in ("", "question")]


def is_answer_name(name: str) -> bool:
    """Tell whether a name such as `{answer}` shows the reply's form. Filled in, it would leak."""
    return bool(_ANSWER.search(folded(name))) and not re.search("choices|options", folded(name))


def unshown_columns(
    cells: Mapping[str, Any], shown: str, is_custom: bool, has_story: bool
) -> list[str]:
    """Return the keys of those `cells` that may be part of the problem and are not in `shown`."""
    keys = []
    for key, cell in cells.items():
        name = folded(key)
        # Beside SVAMP's or ASDiv's story an equation is the working. Elsewhere it may be the task.
        if _METADATA_NAMES.fullmatch(name) or (has_story and name in _WORKING_NAMES):
            continue
        is_nested = isinstance(cell, Mapping | list | tuple | bytes)
        words = text_of(cell).split()
        is_shown = " ".join(words) in " ".join(shown.split())
        if not cell if is_nested else is_shown or isinstance(cell, bool):
            continue
        is_prose = sum(word.isalpha() for word in words) > 3
        if not is_custom or is_prose or _PROBLEM_NAMES.fullmatch(name):
            keys.append(key)
    return keys


def story_parts(
    cells: Mapping[str, Any], question_column: str, task: str, text: Callable[[Any], str]
) -> dict[str, str]:
    """Return, by column, the text that goes before the question."""
    # In QA a context may be the evidence that the agent has to find by itself.
    has_context = task == "math" or folded(question_column) in ("instruction", "input")
    names = ("instruction", *["context"] * has_context, *_STORY_NAMES)
    return {key: text(cell) for key, cell in named_items(cells, names) if text_of(structured(cell))}


def join_parts(texts: Iterable[str]) -> str:
    """Join the parts of a problem, leaving out one that another repeats."""
    parts = list(dict.fromkeys(filter(None, texts)))
    kept = [
        part
        for part in parts
        if len(part) < _MIN_REPEAT_LENGTH or not any(part in each for each in parts if each != part)
    ]
    return ("\n\n" if any("\n" in part for part in kept) else "\n").join(kept)
