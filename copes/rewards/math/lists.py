"""Answers with several members: lists with their shorthands, and families with a parameter."""

import itertools
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from copes.rewards.math.intervals import CONNECTIVE, RELATION, is_phrase, split_name
from copes.rewards.math.notation import compact, cut, enclosed

MAX_RANGE = 200
"""Members that `1, 2, ..., n` may stand for."""

_PERMUTED = re.compile(
    r"^(?:all |any |the )?(cyclic )?permutations? of "
    r"|,? \(?(?:and|or|with|up to) (?:all |any )?(?:of )?(?:its |their )?(cyclic )?permutations?"
    r"(?: thereof)?\)?$",
    re.IGNORECASE,
)
_PART = re.compile(r"(?:^|(?<=[ ,;]))\(?([1-9a-e]|i{1,3})\) ")

_LETTERS = r"(?P<letters>[a-zA-Z](?:(?: ?, ?| and )[a-zA-Z])*)"
_DOMAIN = (
    r"(?P<domain>(?:(?:an?|any|some|arbitrary|fixed|positive|non-?negative|non-?zero|real|natural"
    r"|integer|number|constant)s?\b ?)+)"
)
_DECLARATIONS = [
    re.compile(rf"(?:[,;]| and| where| with| for(?: all| any| every| some)?| )+\(?{form} ?\)?")
    for form in (
        rf"{_LETTERS} ?\\in ?(?P<domain>\\mathbb\{{[RZN]\}}(?: ?[_^] ?(?:\{{[^{{}}]+\}}|[+*]))?)",
        rf"(?:where )?{_LETTERS} (?:is |are |being )?{_DOMAIN}",
        rf"{_DOMAIN}{_LETTERS}",
        r"(?P<letters>n) ?(?P<domain>\\ge ?[01])",
        rf"(?<=all |any |ery ){_LETTERS}(?P<domain>)",
    )
]
_TOKEN = re.compile(r"\\[a-zA-Z]+|[a-zA-Z]{3,}|\bor\b|[a-zA-Z]")
_PERIODS = re.compile(r"(?<![a-zA-Z\\])([kn]) ?(?:[-+] ?1 ?\) ?)?\\pi|\\pi ?([kn])\b")
_DEFAULT_DOMAINS = ("", "real", "integer", "natural", "positive integer")
"""Domains that an answer may leave unsaid."""


def members(text: str) -> list[str]:
    """Return the members of a list or a set. Any other answer is its own only member."""
    permuted = _PERMUTED.search(text)
    name, value = split_name(text := _PERMUTED.sub("", text))
    if enclosed(value)[0] == "{}" and "|" not in value:
        text = f"{name}={enclosed(value)[1]}" if name else enclosed(value)[1]
    items = [each for item in cut(text, CONNECTIVE)[0] for each in _expand_assignments(item)]
    items = _expand_ellipsis([each for item in items for each in _expand_signs(item)])
    if permuted:
        is_cyclic = any(permuted.groups())
        items = list(
            dict.fromkeys(each for item in items for each in _permutations_of(item, is_cyclic))
        )
    name = split_name(items[0])[0]
    others = [item for item in items[1:] if split_name(item)[0] != name]
    if name and not any(cut(item, RELATION)[1] or split_name(item)[0] for item in others):
        return [f"{name}={split_name(item)[1]}" for item in items]  # k = 1, 3, 5
    return _group_solutions(items)


def names_in(items: Sequence[str]) -> set[str]:
    """Return the names that `items` give their values."""
    return {split_name(item)[0] for item in items} - {""}


def in_usual_order(items: Sequence[str]) -> list[str]:
    """Return named `items` as a tuple would hold them: x before y, but r before θ as written."""
    return sorted(items) if names_in(items) <= set("abcdxyz") else list(items)


def numbered_parts(text: str) -> list[str]:
    """Return the answers in `(1) 5; (2) 7` or `a) 5 b) 7`, or none for any other text."""
    before, *rest = _PART.split(text)
    labels = " ".join(rest[::2])
    counts = ("1 2 3 4 5 6 7 8 9", "a b c d e", "i ii iii")
    if before or len(rest) < 4 or not any(count.startswith(labels) for count in counts):
        return []
    return [part.strip(" ,;.").removesuffix(" and") for part in rest[1::2]]


def _expand_assignments(item: str) -> list[str]:
    """Write out `a = b = 1` and `(x = 1, y = 2)`."""
    brackets, inside = enclosed(item)
    if brackets == "()" and all(split_name(part)[0] for part in cut(inside, ",")[0]):
        return cut(inside, ",")[0]
    *names, value = cut(item, "=")[0]
    if len(names) > 1 and all(re.fullmatch(r"[a-z](?:_\{\w+\})?", name) for name in names):
        return [f"{name}={value}" for name in names]
    return [item]


def _expand_signs(item: str) -> list[str]:
    parts = re.split(r"\\(pm|mp)(?![a-zA-Z])", item)
    marks = parts[1::2]
    if "mp" in marks:
        choices = [[signs[mark == "mp"] for mark in marks] for signs in ("+-", "-+")]
    elif len(marks) <= 3:
        choices = [list(signs) for signs in itertools.product("+-", repeat=len(marks))]
    else:
        return [item]
    return [
        "".join(text + sign for text, sign in zip(parts[::2], [*signs, ""], strict=True))
        for signs in choices
    ]


def _expand_ellipsis(items: list[str]) -> list[str]:
    """Write out `1, 3, ..., 9`, if the members that are given lie evenly."""
    if r"\cdots" not in items[2:-1]:
        return items
    at = items.index(r"\cdots")
    given = [split_name(item)[1] for item in items[:at] + items[at + 1 :]]
    if at < 2 or not all(re.fullmatch(r"-?\d{1,9}", value) for value in given):
        return items
    numbers = list(map(int, given))
    step = numbers[1] - numbers[0] or 1
    run = range(numbers[0], numbers[-1] + step, step)
    if len(run) > MAX_RANGE or [*run[:at], *run[at:][at - len(numbers) :]] != numbers:
        return items
    return [items[0], *map(str, run[1:])]


def _permutations_of(item: str, is_cyclic: bool) -> list[str]:
    brackets, inside = enclosed(split_name(item)[1])
    values = [compact(value) for value in cut(inside, ",")[0]]
    if brackets != "()" or len(values) > 4:
        return [f"permutations of {item}"]
    turns = (values[at:] + values[:at] for at in range(len(values)))
    return [
        f"({','.join(order)})" for order in (turns if is_cyclic else itertools.permutations(values))
    ]


def _group_solutions(items: list[str]) -> list[str]:
    """Group `x=1, y=2 or x=3, y=4` into tuples, so that values cannot change partners."""
    names, values = zip(*map(split_name, items), strict=True)
    letters = [re.sub(r"_\{\d\}$", "", name) for name in names]
    size = len(set(letters))
    starts = range(0, len(items), size)
    if not 1 < size < len(items) or not all(names) or any(map(is_phrase, names)):
        return items
    if any(set(letters[at : at + size]) != set(letters) for at in starts):
        return items
    order = sorted(set(letters)) if set(letters) <= set("abcdxyz") else letters[:size]
    groups = (
        dict(zip(letters[at : at + size], values[at : at + size], strict=True)) for at in starts
    )
    return [f"({','.join(order)})=({','.join(map(group.__getitem__, order))})" for group in groups]


class _Family(NamedTuple):
    text: str
    domains: dict[str, str]
    """The declared parameters. A function's argument and a sequence's index are not among them."""
    letters: set[str]
    arguments: set[str]


def aligned(gold: str, answer: str) -> Iterator[tuple[str, str]]:
    """Yield both texts without declarations, for each way to give them the same parameters."""
    ours, theirs = _family(gold), _family(answer)
    if ours.letters ^ theirs.letters == {"c", "C"} and "x" in ours.letters | ours.arguments:
        yield ours.text, substitute(theirs.text, {"c": "C", "C": "c"})  # Constants of integration.
    shifts = [0]
    if list((ours.domains | theirs.domains).values()) in (["integer"], ["integer"] * 2):
        is_periodic = re.search(r"\\pi|°", gold)
        shifts += [1, -1] if is_periodic or (ours.domains and theirs.domains) else []
    is_general = ours.domains or theirs.domains or "=" in gold + answer
    ours, theirs = (
        _with_implied_parameters(each) if is_general else each for each in (ours, theirs)
    )
    sources = set(theirs.domains) | (theirs.letters - ours.letters if ours.domains else set())
    targets = set(ours.domains) | (ours.letters - theirs.letters if theirs.domains else set())
    shared = (sources | targets) & ours.letters & theirs.letters
    sources, targets = sources | shared, targets | shared
    if len(sources) != len(targets) or len(sources) > 3 or targets & theirs.arguments:
        return
    for order in itertools.permutations(sorted(targets)):
        letters = dict(zip(sorted(sources), order, strict=True))
        if all(
            _domains_agree(theirs.domains.get(a), ours.domains.get(b)) for a, b in letters.items()
        ):
            for shift in shifts:
                moved = {old: f"({new}{shift:+})" if shift else new for old, new in letters.items()}
                yield ours.text, substitute(theirs.text, moved)


def substitute(text: str, letters: Mapping[str, str]) -> str:
    """Return `text` with its variables replaced, all at once. Commands and words are kept."""
    return _TOKEN.sub(lambda token: letters.get(token[0], token[0]), text)


def _family(text: str) -> _Family:
    brackets, inside = enclosed(text)
    sides = cut(inside, "[|:]")[0]
    if brackets == "{}" and len(sides) == 2 and re.search(r"\\mathbb\{[ZN]", sides[1]):
        text = sides[1] if len(sides[0]) == 1 else ", ".join(sides)
    declared: dict[str, str] = {}
    while found := _last_declaration(text):
        if found["domain"]:  # A bare "for all x" declares no parameter.
            declared |= dict.fromkeys(_letters(found["letters"]), _domain(found["domain"]))
        text = text[: found.start()]
    names = [split_name(item)[0] for item in cut(text, r"[,;]|\b(?:and|or)\b")[0]]
    arguments = _letters(" ".join(names))
    domains = {letter: kind for letter, kind in declared.items() if letter not in arguments}
    return _Family(text, domains, _letters(text) - arguments, arguments)


def _last_declaration(text: str) -> re.Match[str] | None:
    for start, form in itertools.product(re.finditer("[ ,;]", text), _DECLARATIONS):
        if found := form.fullmatch(text, start.start()):
            body, letters = text[: found.start()], _letters(found["letters"])
            # In "1 < n < 5, n ∈ Z" the domain is part of the answer.
            is_bounded = letters & set(cut(body, RELATION + "|,")[0])
            is_index = r"\ge" not in found["domain"] or "_{n}" in body
            is_used = letters <= _letters(body) and not body.endswith((" or", "="))
            if is_used and is_index and (not is_bounded or _domain(found["domain"]) == "real"):
                return found
    return None


def _with_implied_parameters(family: _Family) -> _Family:
    """Add the k of `x = kπ` and the c of `f(x) = cx`, which are seldom declared."""
    periods = ("".join(found) for found in _PERIODS.findall(family.text))
    implied = dict.fromkeys(set(periods) & family.letters, "integer")
    if re.match(r"\w\(\w\) ?=", family.text) and family.letters in ({"c"}, {"C"}):
        implied = dict.fromkeys(family.letters, "")
    return family._replace(domains=implied | family.domains)


def _letters(text: str) -> set[str]:
    return {token for token in _TOKEN.findall(text) if len(token) == 1} - {"e", "i"}


def _domain(text: str) -> str:
    signs = {
        "nonzero": r"non-?zero|[RZ]\} ?\^ ?\{? ?(?:\*|\\cdot)",
        "nonnegative": r"non-?negative|[RZ]\}.*\\ge ?0|_\{0\}",
        "positive": r"positive|\+|\*|\\cdot|>|\\ge ?1",
    }
    kinds = {"integer": r"integer|\{Z|\{N\}.", "natural": r"natural|\{N", "real": r"real|\{R"}
    sign, kind = (
        next((name for name, form in table.items() if re.search(form, text)), "")
        for table in (signs, kinds)
    )
    return f"{sign} {kind or 'real'}" if sign else kind


def _domains_agree(one: str | None, other: str | None) -> bool:
    if one and other:
        return one == other
    return (one or other or "") in _DEFAULT_DOMAINS
