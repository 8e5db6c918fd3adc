"""Multiple choice: a row's choices, and which of them its gold names."""

import itertools
import re
import string
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from copes.data.rows import UnusableRow, folded, named_cells, named_items, structured, text_of

GOLD_COLUMNS = (
    *("answer_key", "answer_index", "answer_idx", "correct", "correct_option", "correct_choice"),
    *("correct_index", "label", "cop"),
)
"""Names that mean a gold only beside choices."""
FORMS = {
    "text": "a choice's text",
    "label": "a choice's label",
    "from_0": "an index from 0",
    "from_1": "an index from 1",
}

_CHOICE_LISTS = (
    "choices",
    "options",
    "answer_choices",
    "answer_options",
    "endings",
    "question.choices",
)
_CHOICE_COLUMN = re.compile(r"(option|choice|opt|op|ending|)([a-z]|\d{1,2})")
_LETTERS = string.ascii_uppercase
_LABELS = [*_LETTERS, *map("".join, itertools.product(_LETTERS, repeat=2))]
_INDEX = re.compile(r"(-?\d{1,6})(\.0+)?([eE]\+?0+)?")


@dataclass(frozen=True)
class Choices:
    labels: tuple[str, ...]
    texts: tuple[str, ...]
    columns: tuple[str, ...]
    is_from_1: bool = False
    """Whether the columns are numbered from 1."""
    are_strings: bool = False
    """Whether they were stored as text, so that a gold stored as a number is none of them."""

    def __str__(self) -> str:
        return "\n".join(map("{}. {}".format, self.labels, self.texts))

    def are_in(self, question: str) -> bool:
        return all(
            re.search(rf"\b{re.escape(label)}\W{{1,4}}{re.escape(text)}", question)
            for label, text in zip(self.labels, self.texts, strict=True)
        )

    def find(self, gold: str, form: str) -> int | None:
        """Return the place of the choice that `gold` names, if it is taken in that `form`."""
        if form in ("text", "label"):
            names = self.texts if form == "text" else self.labels
            wanted = gold if form == "text" else gold.strip("().: ")
            if wanted in names:
                return names.index(wanted)
            lower = [name.casefold() for name in names]
            return lower.index(wanted.casefold()) if wanted.casefold() in lower else None
        number = _INDEX.fullmatch(gold)
        place = int(number[1]) - (form == "from_1") if number else -1
        return place if 0 <= place < len(self.texts) else None

    def answers(self, gold: str, form: str) -> list[str]:
        """Return the label and the text of the gold's choice, or the gold if it names none."""
        for way in (form, "text", "label"):
            if (place := self.find(gold, way)) is not None:
                label, text = self.labels[place], self.texts[place]
                first, second = (text, label) if way == "text" else (label, text)
                # Among the choices "B" and "A", the reply "A" must not be right for both.
                other = self.find(second, "text" if way == "text" else "label")
                return [first, second] if second and other in (None, place) else [first]
        is_a_pointer = _INDEX.fullmatch(gold) or re.fullmatch(r"\(?[A-Za-z]\)?", gold)
        is_in_a_text = re.search(rf"(?<!\w){re.escape(gold)}(?!\w)", "\n".join(self.texts))
        if is_a_pointer and (form != "text" or not is_in_a_text):
            raise UnusableRow(f"its answer {gold} is none of its {len(self.texts)} choices")
        return [gold]


def choices_of(cells: Mapping[str, Any], gold: str) -> Choices | None:
    """Return the choices that a row has in one column, or in a column each."""
    for key, cell in named_items(cells, _CHOICE_LISTS):
        labels, items = _labelled(structured(cell))
        if found := _choices(labels, items, (key,)):
            return found
    own: dict[str, dict[str, str]] = {}
    for key in cells:
        if name := _CHOICE_COLUMN.fullmatch(folded(key)):
            own.setdefault(name[1], {})[name[2].upper()] = key
    for prefix, keys in own.items():
        for order in (_LETTERS, [str(n) for n in range(100)], [str(n) for n in range(1, 100)]):
            columns = [keys[mark] for mark in itertools.takewhile(keys.__contains__, order)]
            # Columns called a, b and c may just as well be a problem's numbers.
            are_meant = prefix or gold.upper() in keys or ("A" in cells and len(columns) > 3)
            items = [cells[key] for key in columns]
            if are_meant and (found := _choices(None, items, tuple(columns), order[0] == "1")):
                return found
    return None


def likeliest_forms(golds: Sequence[tuple[Choices, str]], are_numbers: bool) -> list[str]:
    """Return the forms that fit the most golds, the likeliest first, and none that is redundant.

    One row cannot tell whether 2 is the third choice, the second, or the choice "2". A file can.
    """
    indexes = ["from_1", "from_0"] if golds[0][0].is_from_1 else ["from_0", "from_1"]
    order = ["label", *indexes, "text"] if are_numbers else ["text", "label", *indexes]
    places = {form: [choices.find(gold, form) for choices, gold in golds] for form in order}
    misses = {form: found.count(None) for form, found in places.items()}
    if min(misses.values()) == len(golds):
        return ["text"]
    best, *others = (form for form in order if misses[form] == min(misses.values()))
    return [best, *(form for form in others if places[form] != places[best])]


def _labelled(cell: Any) -> tuple[Sequence[Any] | None, Sequence[Any]]:
    """Return the labels that the cell gives, if any, and its choices."""
    if isinstance(cell, Mapping):
        if isinstance(cell.get("text"), list):
            return cell.get("label"), cell["text"]
        given = {key: item for key, item in cell.items() if item is not None}
        are_labels = all(re.fullmatch(r"[A-Za-z]|\d{1,2}", str(key)) for key in given)
        return (list(given), list(given.values())) if are_labels else (None, [])
    if isinstance(cell, str):
        return None, _split(cell.strip())
    if not isinstance(cell, list | tuple):
        return None, []
    if all(isinstance(item, Mapping) for item in cell):
        texts = [[*named_cells(item, ("text", "value", "content")), item][0] for item in cell]
        return [label for item in cell for label in named_cells(item, ("label", "key"))], texts
    return None, cell


def _split(text: str) -> list[str]:
    """Split choices that were typed into one cell."""
    if _mark("A").match(text):
        starts = [0]
        for letter in _LETTERS[1:]:
            if not (found := _mark(letter).search(text, starts[-1] + 2)):
                break
            starts.append(found.start())
        spans = itertools.pairwise([*starts, len(text)])
        return [text[start:end].strip().rstrip(",;|") for start, end in spans]
    for separator in "\n|;":
        if separator in text:
            return text.split(separator)
    return text.split(", ") if re.fullmatch(r"[^\s,]+(, [^\s,]+)+", text) else []


def _mark(letter: str) -> re.Pattern[str]:
    return re.compile(rf"(?<![^\s,;|])(\({letter}\)|{letter} ?\)|{letter}[.:]\s)", re.IGNORECASE)


def _choices(
    labels: Sequence[Any] | None,
    items: Sequence[Any],
    columns: tuple[str, ...],
    is_from_1: bool = False,
) -> Choices | None:
    texts = [text_of(item) for item in items]
    while texts and not texts[-1]:
        texts.pop()
    if not 2 <= len(texts) <= len(_LABELS) or any(isinstance(i, Mapping | list) for i in items):
        return None
    if not isinstance(labels, list) or len(labels) != len(items):
        labels = _LABELS
    names = [text_of(label) for label in labels[: len(texts)]]
    marks = [_mark(re.escape(name)).match(text) for name, text in zip(names, texts, strict=True)]
    if all(marks):
        texts = [mark.string[mark.end() :].strip() for mark in marks if mark]
    are_strings = all(type(item) is str for item in items)
    return Choices(tuple(names), tuple(texts), columns, is_from_1, are_strings)
