"""The rows that every format is read into, and the cells in them."""

import ast
import contextlib
import functools
import json
import math
import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from copes.errors import UserError
from copes.utils.textfiles import MAX_LINE, without_surrogates

MAX_ROW = MAX_LINE
"""Characters in a row."""
MAX_DEPTH = 64
"""Lists and objects inside one another."""

# JSON reads a \frac with one backslash as a form feed and "rac".
_ESCAPED_COMMAND = re.compile(
    r"\f(?=rac)|\t(?=ext|frac|imes|heta)|\r(?=ight)|\x08(?=oxed|egin|inom|eta)"
)
_LITERAL_ERRORS = (ValueError, TypeError, SyntaxError, RecursionError, MemoryError)
# A string, which is kept whole, and the gap after an item where NumPy prints no comma.
_ITEM_END = re.compile(r"""('(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+"|[\d.}\]])(\s+(?=[-\d'"{\[]))?""")


@dataclass(frozen=True)
class Row:
    place: str
    """Such as `train.jsonl line 7`."""
    cells: Mapping[str, Any]
    fault: str | None = None
    """The reason why the row could not be parsed."""
    features: Mapping[str, Any] = field(default_factory=dict)
    """The columns' types, as the `datasets` library stores them. They name a label's classes."""
    is_from_table: bool = False
    """Whether the row comes from a table, where the spaces around a cell are seldom meant."""


class UnusableRow(Exception):
    """The row gives no problem. It is left out with a warning, and the others are read."""

    def __init__(self, cause: str, fix: str | None = None) -> None:
        super().__init__(f"{cause}: {fix}" if fix else cause)
        self.cause = cause


class TypedNumber(str):
    """A JSON fraction as it was typed, so that the answer 2.50 does not become 2.5."""


def row_of(place: str, value: Any, features: Mapping[str, Any] | None = None) -> Row:
    level = [value]
    for _ in range(MAX_DEPTH + 1):
        nests = [item for item in level if isinstance(item, dict | list)]
        if not nests:
            break
        level = [x for nest in nests for x in (nest.values() if isinstance(nest, dict) else nest)]
    else:
        raise too_deep(place)
    if isinstance(value, Mapping):
        return Row(place, value, features=features or {})
    return Row(place, {}, "it is not an object with named columns")


def too_deep(place: str) -> UserError:
    return UserError(f"{place} is nested over the limit of {MAX_DEPTH} levels: flatten it")


def too_long(place: str) -> UserError:
    return UserError(f"{place} has a row over the limit of {MAX_ROW:,} characters: split it up")


@functools.lru_cache(maxsize=1024)
def folded(name: str) -> str:
    """Return a column's name without its case, spaces, hyphens and underscores."""
    return re.sub(r"[\s_\-\ufeff\u200b]", "", str(name)).casefold()


def named_items(cells: Mapping[str, Any], names: Sequence[str]) -> list[tuple[str, Any]]:
    """Return the key and the cell of each of `names` that is a column, in any case or spacing.

    A dotted name reaches into a nested column, and its key is the outer column's.
    """
    keys = _keys_by_folded_name(tuple(cells))
    found = []
    for name in names:
        outer, _, inner = name.partition(".")
        if (key := name if name in cells else keys.get(folded(name))) is not None:
            found.append((key, cells[key]))
        elif inner and (key := keys.get(folded(outer))) and isinstance(cells[key], Mapping):
            found += [(key, cell) for cell in named_cells(cells[key], [inner])]
    return found


def named_cells(cells: Mapping[str, Any], names: Sequence[str]) -> list[Any]:
    return [cell for _, cell in named_items(cells, names)]


@functools.lru_cache(maxsize=64)
def _keys_by_folded_name(keys: tuple[str, ...]) -> dict[str, str]:
    return {folded(key): key for key in reversed(keys)}


def text_of(cell: Any) -> str:
    """Return a cell's text without the spaces around it. A list or an object has none."""
    if isinstance(cell, str):
        return without_surrogates(cell).replace("\r\n", "\n").strip()
    if isinstance(cell, bool):
        return str(cell).lower()
    if isinstance(cell, float):
        return repr(float(cell)).removesuffix(".0") if math.isfinite(cell) else ""
    return "" if cell is None or isinstance(cell, Mapping | list | tuple | bytes) else str(cell)


def with_indentation(cell: Any) -> str:
    """Return a cell's text, trimmed only if it is one line that is not indented."""
    is_laid_out = isinstance(cell, str) and ("\n" in cell or cell.startswith(("\t", "    ")))
    return without_surrogates(cell) if is_laid_out and cell.strip() else text_of(cell)


def as_json(cell: Any) -> str:
    return without_surrogates(json.dumps(plain(cell), ensure_ascii=False, default=str))


def restore_backslashes(text: str) -> str:
    """Give back the backslash of each LaTeX command that JSON took for an escape."""
    return _ESCAPED_COMMAND.sub(lambda found: json.dumps(found[0])[1:-1], text)


def listed(cell: Any) -> Any:
    """Read a list of answers that is text. Only quoted items count, since [1, 2] is an interval."""
    is_list = isinstance(cell, str) and re.match(r"""\s*\[\s*(["']|\]\s*$)""", cell)
    return structured(cell) if is_list and len(cell) < 2**16 else cell


def structured(cell: Any) -> Any:
    """Return the list or the object that a cell holds, even as JSON's, Python's or NumPy's text."""
    if hasattr(cell, "tolist"):
        return cell.tolist()
    if not isinstance(cell, str) or not re.match(r"\s*[\[{]", cell):
        return cell
    with contextlib.suppress(ValueError, RecursionError):
        return json.loads(cell, parse_float=TypedNumber, strict=False)
    text = re.sub(r"array\((?=\[)|(?<=\]),\s*dtype=\w+\)", "", cell.strip())
    text = _ITEM_END.sub(lambda end: end[1] + (", " if end[2] else ""), text)
    with contextlib.suppress(*_LITERAL_ERRORS), warnings.catch_warnings(action="ignore"):
        if isinstance(value := ast.literal_eval(text), list | dict):
            return value
    return cell


def plain(cell: Any) -> Any:
    """Return a cell with its numbers as Python's own."""
    if isinstance(cell, Mapping):
        return {key: plain(item) for key, item in cell.items()}
    if isinstance(cell, list):
        return [plain(item) for item in cell]
    return json.loads(cell) if isinstance(cell, TypedNumber) else cell


def with_class_names(cell: Any, feature: Any) -> Any:
    """Replace each number of a `ClassLabel` by its name, and an unlabelled row's -1 by None."""
    if isinstance(feature, list) and feature:  # The older form of a list's type.
        feature = {"feature": feature[0]}
    if not isinstance(feature, Mapping) or not feature:
        return cell
    if feature.get("_type") == "ClassLabel" and isinstance(cell, int):
        names = feature.get("names") or []
        return names[cell] if 0 <= cell < len(names) else None
    if isinstance(cell, list):
        return [with_class_names(item, feature.get("feature", feature)) for item in cell]
    if isinstance(cell, Mapping):
        inner = feature.get("feature", feature) if "_type" in feature else feature
        if isinstance(inner, Mapping):
            return {key: with_class_names(item, inner.get(key)) for key, item in cell.items()}
    return cell
