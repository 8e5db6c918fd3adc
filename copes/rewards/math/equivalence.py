"""Whether two answers mean the same: lists, tuples, matrices, equations and named values.

Every part of both texts must be accounted for. What cannot be read is wrong.
"""

import itertools
import re
from collections.abc import Callable

from copes.rewards.extraction import is_letter, read_choice
from copes.rewards.math.expressions import constant, equal, proportion, same_curve
from copes.rewards.math.intervals import (
    RELATION,
    as_interval,
    is_phrase,
    same_name,
    same_reals,
    split_name,
)
from copes.rewards.math.lists import (
    aligned,
    in_usual_order,
    members,
    names_in,
    numbered_parts,
    substitute,
)
from copes.rewards.math.notation import compact, cut, enclosed, spellings
from copes.rewards.math.python import python_as_latex
from copes.rewards.math.quantities import rounds_to, same_quantity
from copes.rewards.math.units import canonical_verdict, is_explained_verdict

_MATRIX = re.compile(r"(.*?)\\begin\{([pb]?matrix|array)\}(?:\{[lcr]+\})?(.*)\\end\{\2\}")
_CASES = re.compile(r"\\begin\{cases\}(.*)\\end\{cases\}")
_OF_REALS = re.compile(r"[<>]|\\(?:le|ge|ne|cup|cap|setminus|mathbb)(?![a-zA-Z])")
_MIRRORED = {">": "<", r"\ge": r"\le"}


def equivalent(gold: str, answer: str) -> bool:
    r"""Return whether `answer` means what `gold` does. Each is LaTeX, Python or plain text.

    >>> equivalent("log(x + 1)", r"\ln(1+x)"), equivalent("3", "3 theta")
    (True, False)
    """
    if re.search(r"(?<![\\a-z])log\(", f"{gold} {answer}"):  # As in Python, that one is natural.
        gold, answer = (re.sub(r"\\log(?![a-z]| ?_)", r"\\ln", text) for text in (gold, answer))
    pairs = itertools.product(_interpretations(gold), _interpretations(answer))
    return any(one and other and _same_choice(one, other) for one, other in pairs)


def _interpretations(text: str) -> list[str]:
    latex = python_as_latex(text)
    return spellings(text) + (spellings(latex) if latex else [])


def _same_choice(gold: str, answer: str) -> bool:
    """Compare choices such as `(B) 36`. A label or a value suffices, if none given disagrees."""
    # A small letter with no mark after it, or before a value, may be a variable.
    ours = read_choice(gold) if is_letter(gold) or re.match(r"\W*[A-Z]", gold) else None
    theirs = read_choice(answer) if ours or re.match(r"\W*[A-Z]", answer) else None
    if ours and theirs and ours.letter == theirs.letter and not (ours.text and theirs.text):
        return True
    if ours and theirs and ours.letter != theirs.letter:
        return False
    values = (ours and ours.text) or gold, (theirs and theirs.text) or answer
    pairs = dict.fromkeys([(gold, answer), values])
    return any(_same_answer(*each) for pair in pairs for each in (pair, *_realigned(*pair)))


def _realigned(gold: str, answer: str) -> list[tuple[str, str]]:
    return [pair for pair in aligned(gold, answer) if pair != (gold, answer)]


def _same_answer(gold: str, answer: str) -> bool:
    gold, answer = canonical_verdict(gold), canonical_verdict(answer)
    if (
        compact(gold) == compact(answer)
        or is_explained_verdict(gold, answer)
        or is_explained_verdict(answer, gold)
    ):
        return True
    if numbered_parts(gold) or numbered_parts(answer):
        golds, answers = (
            numbered_parts(text) or cut(text, ";" if ";" in text else ",")[0]
            for text in (gold, answer)
        )
        return len(golds) == len(answers) and all(map(_same_answer, golds, answers))
    if _OF_REALS.search(f"{gold} {answer}"):
        if same_reals(gold, answer):
            return True
        if _has_or(gold) != _has_or(answer):
            return False
    golds, answers = _distinct(gold), _distinct(answer)
    if len(golds) != len(answers):
        return _lists_parts_of(gold, answers) or _lists_parts_of(answer, golds, flipped=True)
    if _are_roots(golds, answer) or _are_roots(answers, gold):
        golds, answers = ([split_name(item)[1] for item in items] for items in (golds, answers))
    names, other_names = names_in(golds), names_in(answers)
    in_other_terms = any(map(is_phrase, names)) != any(map(is_phrase, other_names))
    if len(names) > 1 and (not other_names or in_other_terms):  # Only places say which is which.
        return all(map(_same, golds, answers))
    return _same_in_any_order(golds, answers, _same)


def _has_or(text: str) -> bool:
    """Return whether conditions are alternatives."""
    return re.search(r"\bor\b", text) is not None


def _distinct(text: str) -> list[str]:
    """Return the members, of which "1/2 or 0.5" has one."""
    items = members(text)
    is_restated = len(items) == 2 and _has_or(text) and _same(items[1], items[0])
    return items[:1] if is_restated else items


def _are_roots(items: list[str], other: str) -> bool:
    """Return whether `x_1=1, x_2=2` are values of one unknown, as the `other` text has them."""
    letters = {re.sub(r"_\{\d\}$", "", name) for name in names_in(items)}
    is_unordered = _has_or(other) or r"\pm" in other or other.startswith(r"\{")
    are_numbered = len(letters) == 1 and len(names_in(items)) > 1
    return are_numbered and is_unordered and names_in(members(other)) <= letters


def _lists_parts_of(whole: str, items: list[str], flipped: bool = False) -> bool:
    """Return whether `items` list what `whole` holds: a tuple, a ranking or several choices."""
    if re.fullmatch("A?B?C?D?E?", whole):
        return list(whole) == sorted(enclosed(item)[1] for item in items)
    ranked, relations = cut(whole, RELATION)
    if len(ranked) > 2 and set(relations) in ({"<"}, {">"}):
        return len(ranked) == len(items) and all(map(equal, ranked, items))
    name, value = split_name(whole)
    brackets, inside = enclosed(value)
    coordinates = cut(inside, ",")[0]
    if len(coordinates) != len(items) or brackets not in ("()", "[]")[: len(items) - 1]:
        return False
    labels = cut(enclosed(name)[1], ",")[0]
    if len(labels) == len(items):
        coordinates = [f"{label}={x}" for label, x in zip(labels, coordinates, strict=True)]
        return _same_answer(*(", ".join(x) for x in (coordinates, items)[:: -1 if flipped else 1]))
    if len(names_in(items)) == len(items):
        items = in_usual_order(items)
    elif names_in(items) or _may_be_interval(coordinates):
        return False
    return all(map(_same, items, coordinates) if flipped else map(_same, coordinates, items))


def _may_be_interval(ends: list[str]) -> bool:
    if len(ends) != 2:
        return False
    width = constant(f"({ends[1]})-({ends[0]})")
    return width is None or bool(width.is_extended_positive)


def _same_in_any_order(
    golds: list[str], answers: list[str], same: Callable[[str, str], bool]
) -> bool:
    """Return whether each has a partner of its own, in any order."""
    rest = list(answers)
    for gold in golds:
        alike = (item for item in rest if compact(item) == compact(gold))
        partner = next(itertools.chain(alike, (item for item in rest if same(gold, item))), None)
        if partner is None:
            return False
        rest.remove(partner)
    return not rest


def _same(gold: str, answer: str) -> bool:
    if compact(gold) == compact(answer):
        return True
    if _OF_REALS.search(f"{gold} {answer}"):
        if same_reals(gold, answer):
            return True
        gold, answer = as_interval(gold, answer), as_interval(answer, gold)
    (gold_name, gold_value), (name, value) = split_name(gold), split_name(answer)
    if gold_name and name and not same_name(gold_name, name):
        value = _with_arguments_of(gold_name, name, value)
    pairs = itertools.product(_stated_values(gold_value), _stated_values(value))
    return any(_same_value(*pair) for pair in pairs) or _same_relation(gold, answer)


def _with_arguments_of(gold_name: str, name: str, value: str) -> str:
    """Return the value of f(x) rewritten for f(z), or nothing if the names are of other things."""
    call = r"(\w)(?:\(|_\{(?=[kmn]))([a-z])[)}]"
    ours, theirs = (re.fullmatch(call, each) for each in (gold_name, name))
    if not ours or not theirs:
        return value if (ours or theirs) and "y" in (gold_name, name) else ""
    return (
        substitute(value, {ours[2]: theirs[2], theirs[2]: ours[2]}) if ours[1] == theirs[1] else ""
    )


def _stated_values(text: str) -> list[str]:
    """Return the values that a line of working states: both sides of `2+3=5`, none of `2x+y=0`."""
    sides, relations = cut(text, r"=|\\approx")
    if "=" in relations:
        exact = sides[: len(list(itertools.takewhile("=".__eq__, relations))) + 1]
        steps = itertools.pairwise(exact)
        holds = len(exact) > 1 and all(same_quantity(*x) or rounds_to(*x, digits=2) for x in steps)
        return exact if holds else []
    if any(_is_far(sides[0], side) for side in sides[1:]):
        return []
    rounded = [side for side in sides[1:] if rounds_to(sides[0], side.split(" ")[0], digits=1)]
    return [sides[0], *rounded] if text else []


def _is_far(exact: str, decimal: str) -> bool:
    """Return whether an approximation is off by over half, so that it states another value."""
    if "%" in exact or "°" in exact or not re.fullmatch(r"-?\d*\.\d+", decimal):
        return False
    ratio = constant(rf"\frac{{{decimal}}}{{{exact}}}")
    return ratio is not None and bool(ratio.is_real and 2 * abs(ratio - 1) > 1)


def _same_value(gold: str, answer: str) -> bool:
    if (ours := _CASES.fullmatch(gold)) and (theirs := _CASES.fullmatch(answer)):
        branches = (list(filter(None, cut(found[1], "¶")[0])) for found in (ours, theirs))
        return _same_in_any_order(next(branches), next(branches), _same_branch)
    rows, other_rows = _rows(gold), _rows(answer)
    if rows and other_rows:
        shapes_agree = list(map(len, rows)) == list(map(len, other_rows))
        return shapes_agree and all(
            map(_same, itertools.chain(*rows), itertools.chain(*other_rows))
        )
    (brackets, golds), (other_brackets, answers) = _tuple(gold, rows), _tuple(answer, other_rows)
    if brackets == other_brackets == "{}":
        return _same_in_any_order(golds, answers, _same)
    if {brackets, other_brackets} == {"()", ""} and re.search(r"(?<![a-zA-Z])j\b", gold + answer):
        vector, text = (golds, answer) if brackets else (answers, gold)
        terms = (f"({x}){axis}" for x, axis in zip(vector, "ijk", strict=False))
        return len(vector) <= 3 and equal("+".join(terms), text)
    if brackets or other_brackets:
        alike = brackets == other_brackets or (
            len(golds) > 2 and {brackets, other_brackets} == {"()", "[]"}
        )
        return alike and len(golds) == len(answers) and all(map(_same, golds, answers))
    parts, other_parts = (cut(text, r"\\cup(?![a-zA-Z])")[0] for text in (gold, answer))
    if len(parts) > 1:
        return _same_in_any_order(parts, other_parts, _same_value)
    return same_quantity(gold, answer)


def _same_branch(gold: str, answer: str) -> bool:
    """Compare two rows of a piecewise definition: their values, and then their conditions."""
    ours, theirs = (
        [cell for cell in cut(row, r"[&,]|\b(?:if|for|when)\b")[0] if cell]
        for row in (gold, answer)
    )
    return len(ours) == len(theirs) and all(map(_same_answer, ours, theirs))


def _rows(text: str) -> list[list[str]]:
    """Return a matrix's entries, with a factor before it multiplied in, or else nothing."""
    found = _MATRIX.fullmatch(enclosed(text)[1])
    if not found or len(cut(found[1].lstrip("-"), "[-+]")[0]) > 1:
        return []
    factor = found[1].strip().removesuffix(r"\cdot")
    rows = [cut(row, "&")[0] for row in cut(found[3], "¶")[0] if row]
    return [[f"{factor}({entry})" if factor else entry for entry in row] for row in rows]


def _tuple(text: str, rows: list[list[str]]) -> tuple[str, list[str]]:
    """Return the brackets and members of a tuple, interval, set or vector; else no brackets."""
    if len(rows) == 1 or (rows and all(len(row) == 1 for row in rows)):
        return "()", list(itertools.chain(*rows))
    factor = (
        found[0] if (found := re.match(r"[-+]?(?:\\frac\{\d+\}\{\d+\})? ?(?=\()", text)) else ""
    )
    brackets, inside = enclosed(text.removeprefix(factor))
    items = [f"{factor}({item})" if factor else item for item in cut(inside, "[,;]")[0]]
    return brackets if len(items) > 1 or text.startswith(r"\{") else "", items


def _same_relation(gold: str, answer: str) -> bool:
    """Equations and inequalities agree when one is a multiple of the other."""
    (sides, relations), (other_sides, other_relations) = _ascending(gold), _ascending(answer)
    if not relations or relations != other_relations or r"\in" in relations:
        return False
    if len(relations) > 1:
        return all(map(equal, sides, other_sides))
    differences = "({})-({})".format(*sides), "({})-({})".format(*other_sides)
    if (factor := proportion(*differences)) is None:
        return relations == ["="] and same_curve(*differences)
    return relations[0] in ("=", r"\ne") or bool(factor.is_positive)


def _ascending(text: str) -> tuple[list[str], list[str]]:
    sides, relations = cut(text, RELATION)
    if all(relation in _MIRRORED for relation in relations):
        return sides[::-1], [_MIRRORED[relation] for relation in reversed(relations)]
    return sides, relations
