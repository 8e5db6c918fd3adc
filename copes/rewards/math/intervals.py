"""Named values such as `x = 2`, and sets of real numbers however they are written."""

import itertools
import re
from typing import Any

import sympy

from copes.rewards.math.expressions import VARIABLE, constant
from copes.rewards.math.notation import compact, cut, enclosed

CONNECTIVE = r"(?:[,;] ?)?\b(?:and|or)\b|[,;]"

_SYMBOL = rf"\{{?(?:{VARIABLE}|[A-Z]{{2,4}}(?:_\{{[^{{}}]*\}})?)\}}?"
_CALL = rf"{_SYMBOL}(?:'+|\^\{{-1\}})? ?(?:\(-?\w+(?:, ?-?\w+)*\))?|[fghEP] ?[(\[][^()]+[)\]]"
_FORMULA = re.compile(
    rf"(?:m? ?\\(?:angle|overline|triangle|Delta|m(?:ax|in)|sin|cos|tan) ?)*"
    rf"(?:{_CALL}|\| ?[A-Z]{{2}} ?\|"
    rf"|\\frac ?\{{ ?(?:d ?)?{_SYMBOL} ?\}} ?\{{ ?(?:d ?)?{_SYMBOL} ?\}}"
    # A sum of x, y and z is one side of an equation, and the other side alone is no answer.
    r"|\\overline\{[a-z]+\}|[a-w](?: ?\+ ?[a-w])+|[A-Z]{2}(?: ?: ?[A-Z]{2})+)"
)
_WORD = r"[A-Za-z][a-z']{3,}|[Mm]ax|[Mm]in|[Ss]um|[Aa]ge|[A-Z][a-z]{2}|[Hh]e|she|[Ii]t"
_PHRASE = re.compile(rf"(?:[A-Za-z']+ )*(?:{_WORD})(?: [A-Za-z']+)*(?: {_FORMULA.pattern})?")
_NO_NAME = re.compile(
    r"(?i)\b(?:not?|never|n?either|cannot|wrong|incorrect|false|if|unless|maybe|perhaps|suppose"
    r"|half|twice|double|opposite|except|than|plus|minus|times|bound)\b|n't"
)
_IS = (
    r"=|\\(?:in|approx)(?![a-zA-Z])|(?<=[a-z]{3}) ?:|(?<= )(?:is equal to|is|are|was|were|equals"
    r"|(?:must|will|should) be|ha(?:s|ve|d)|needs?|takes?|costs?|pays|earns|makes|gets|spends)(?= )"
)
_SAME_WORD = {
    **dict.fromkeys(("maximum", "maximal", "largest", "greatest"), "max"),
    **dict.fromkeys(("minimum", "minimal", "smallest", "least"), "min"),
}

RELATION = r"[=<>]|\\(?:le|ge|ne|in)(?![a-zA-Z])"
_SUBJECT = re.compile(rf"{VARIABLE}|[fg]\(x\)|[A-Z]{{2}}")

RealSet = Any


def split_name(item: str) -> tuple[str, str]:
    """Return `x = 2` as its name and its value. The name is empty where there is none."""
    sides, relations = cut(item, _IS)
    if not relations or cut(item, CONNECTIVE)[1]:
        return "", item
    name = sides[0]
    value = item[len(name) :].strip().removeprefix(relations[0]).strip()
    name = name[1:] if name in (r"\max", r"\min") else name
    if len(name) == 1 and name in re.sub(r"\\?[a-zA-Z]{3,}|\\\w+|^an? ", "", value):
        return "", item  # x = 2x - 1 is an equation.
    if cut(name, r"\+")[1] and re.search("[a-zA-Z]", re.sub(r"\\[a-z]+", "", value)):
        return "", item  # So is a + b = c.
    if all(map(_FORMULA.fullmatch, cut(enclosed(name)[1], ",")[0])):
        return compact(name), value
    if _PHRASE.fullmatch(name) and not _NO_NAME.search(name):
        return name, re.sub("^(?:exactly|about|approximately) ", "", value)
    return "", item


def is_phrase(name: str) -> bool:
    """Return whether `name` is in words, as "the area" is and `S` is not."""
    return bool(name) and _PHRASE.fullmatch(name) is not None and not _FORMULA.fullmatch(name)


def same_name(one: str, other: str) -> bool:
    """Return whether two names can be of one thing, as "the maximum" and `y_{\\max}` can."""
    parts, other_parts = _parts(one), _parts(other)
    if is_phrase(one) == is_phrase(other) or parts <= other_parts or other_parts <= parts:
        return parts <= other_parts or other_parts <= parts
    # Words describe a symbol, unless they speak of another symbol or of the other extreme.
    words = parts if is_phrase(one) else other_parts
    return min(map(len, words), default=2) > 1 and not {"max", "min"} <= parts | other_parts


def _parts(name: str) -> set[str]:
    if is_phrase(name):
        words = {_SAME_WORD.get(word, word) for word in name.lower().split()}
        return words - {"the", "of", "value", "possible"}
    extremes = set(re.findall("max|min", name))
    if angle := re.fullmatch(r"m?\\angle([A-Z]{3})", name):
        name = min(angle[1], angle[1][::-1])
    name = re.sub(r"m?\\angle|\\overline|\\?m(?:ax|in)|[_{}|]", "", name)
    return {re.sub(r"^(\w)\((\w)\)$", r"\1\2", name).casefold(), *extremes} - {""}


class _NotASet(Exception):
    pass


def same_reals(gold: str, answer: str) -> bool:
    variables: set[str] = set()
    try:
        return bool(_reals(gold, variables) == _reals(answer, variables)) and len(variables) < 2
    except _NotASet:
        return False


def as_interval(text: str, other: str) -> str:
    """Return `a < x ≤ 2a` as `(a, 2a]` if `other` is an interval without x, or else `text`."""
    sides, relations = cut(text, RELATION)
    if set(relations) <= {">", r"\ge"}:
        sides, relations = sides[::-1], relations[::-1]
    elif not set(relations) <= {"<", r"\le"}:
        return text
    used = re.findall(rf"{VARIABLE}|\\[a-zA-Z]+", other)
    unknowns = [side for side in sides if re.fullmatch(VARIABLE, side) and side not in used]
    if len(unknowns) != 1 or not relations or not enclosed(other)[0]:
        return text
    if sides[0] in unknowns:
        sides, relations = [r"-\infty", *sides], ["<", *relations]
    elif sides[-1] in unknowns:
        sides, relations = [*sides, r"\infty"], [*relations, "<"]
    if len(sides) != 3:
        return text
    opens, closes = (relation in "<>" for relation in relations)
    return f"{'(' if opens else '['}{sides[0]}, {sides[2]}{')' if closes else ']'}"


def _reals(text: str, variables: set[str]) -> RealSet:
    name, value = split_name(text)
    if name and not name.islower() and not re.search(r"\\in\b", text.removesuffix(value)):
        text = value  # The set's own name, as in "Domain: x > 0", is not its variable.
    if cut(text, RELATION)[1]:
        return _conditions(text, variables)
    if len(pieces := cut(text, CONNECTIVE)[0]) > 1:
        sets = [_reals(piece, variables) for piece in pieces]
        if not all(one.is_disjoint(other) for one, other in itertools.combinations(sets, 2)):
            raise _NotASet  # (1,3), (2,4) are two points.
        return sympy.Union(*sets)
    parts, operators = cut(text, r"\\(?:cup|cap|setminus)(?![a-zA-Z])|-(?= ?\\\{)")
    result = _piece(parts[0], variables)
    for operator, part in zip(operators, parts[1:], strict=True):
        combine = {r"\cup": sympy.Union, r"\cap": sympy.Intersection}.get(
            operator, sympy.Complement
        )
        result = combine(result, _piece(part, variables))
    return result


def _piece(text: str, variables: set[str]) -> RealSet:
    if text == r"\mathbb{R}":
        return sympy.Interval(-sympy.oo, sympy.oo)
    if re.fullmatch(r"\\mathbb\{R\} ?[_^] ?(?:\+|\{ ?(?:\+|> ?0) ?\})", text):
        return sympy.Interval.open(0, sympy.oo)
    brackets, inside = enclosed(text)
    items = cut(inside, "[,;]| and ")[0]
    if brackets == "{}":
        if rule := re.fullmatch(rf"{VARIABLE} ?(?:\\in ?\\mathbb\{{R\}} ?)?[|:](.+)", inside):
            return _conditions(rule[1].strip(), variables)
        return sympy.FiniteSet(*(point for item in items for point in _points(item)))
    if brackets in ("()", "[]", "(]", "[)") and len(items) == 2:
        low, high = map(_point, items)
        if low < high:  # Otherwise it is a point, and all of those would be the same empty set.
            return sympy.Interval(low, high, brackets[0] == "(", brackets[1] == ")")
    raise _NotASet


def _conditions(text: str, variables: set[str]) -> RealSet:
    parts, connectives = cut(text, CONNECTIVE)
    sets = [_condition(part, variables) for part in parts]
    either = [connective.endswith("or") for connective in connectives]
    if any(either) and any(connective.endswith("and") for connective in connectives):
        raise _NotASet
    # People write "x < 1, x > 3" for either and "x > 1, x < 3" for both.
    both = sympy.Intersection(*sets)
    return sympy.Union(*sets) if any(either) or both.is_empty else both


def _condition(text: str, variables: set[str]) -> RealSet:
    sides, relations = cut(text, RELATION)
    names = list(filter(_SUBJECT.fullmatch, sides))
    names = [name for name in names if name != "e"] or names  # Alone, e is an eccentricity.
    if len(names) != 1 or not relations:
        raise _NotASet
    variables.add(names[0])
    if relations == [r"\in"]:
        return _reals(sides[1], variables)
    result = sympy.Interval(-sympy.oo, sympy.oo)
    for left, relation, right in zip(sides, relations, sides[1:], strict=False):
        if names[0] not in (left, right) or relation == r"\in":
            raise _NotASet
        bound = right if left == names[0] else left
        is_open = relation in "<>"
        if relation == "=":
            result &= sympy.FiniteSet(*_points(bound))
        elif relation == r"\ne":
            result -= sympy.FiniteSet(*_points(bound))
        elif (relation in ("<", r"\le")) == (left == names[0]):
            result &= sympy.Interval(-sympy.oo, _point(bound), right_open=is_open)
        else:
            result &= sympy.Interval(_point(bound), sympy.oo, left_open=is_open)
    if result.is_empty:
        raise _NotASet
    return result


def _points(text: str) -> list[Any]:
    return [_point(text.replace(r"\pm", sign, 1)) for sign in "+-"]


def _point(text: str) -> Any:
    """Return a rational stand-in, so that two spellings of one irrational number meet."""
    value = constant(text)
    if value is None or not value.is_extended_real:
        raise _NotASet
    if value.is_Rational or value.is_infinite:
        return value
    return sympy.Rational(str(value.evalf(90).evalf(60)))
