"""The words in an answer: numbers that are spelled out, verdicts, and units after a value."""

import re
from typing import NamedTuple

from copes.rewards.math.notation import GREEK

_ONES = (
    *("zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine", "ten"),
    *("eleven", "twelve", "thirteen", "fourteen", "fifteen", "sixteen", "seventeen", "eighteen"),
    "nineteen",
)
_TENS = ("twenty", "thirty", "forty", "fifty", "sixty", "seventy", "eighty", "ninety")
_ORDINALS = ("first", "second", "third", "fourth", "fifth", "sixth", "seventh", "eighth", "ninth")

NUMBER_WORDS = {word: n for n, word in enumerate(_ONES)}
NUMBER_WORDS |= {word: 10 * n for n, word in enumerate(_TENS, 2)}
SCALES = {"dozen": 12, "hundred": 100, "thousand": 10**3, "million": 10**6, "billion": 10**9}

_PARTS = {"half": 2, "halve": 2, "quarter": 4, "tenth": 10}
_PARTS |= {word: n for n, word in enumerate(_ORDINALS[2:], 3)}
_SMALL = rf"(?:(?:{'|'.join(_TENS)})(?: (?:{'|'.join(_ONES[1:10])}))?|{'|'.join(_ONES)})\b"
_CARDINAL = re.compile(
    rf"(negative |minus )?(?:({_SMALL}) thousand\b ?)?(?:({_SMALL}) hundred\b ?)?({_SMALL})?"
    rf"(?: ({'|'.join(_PARTS)})s?$)?"
)
_SYNONYMS = {
    r"\{\}": r"none|dne|(?:(?:it|the \w+) )?do(?:es)? not exist|(?:the )?(?:empty|null) set|empty"
    r"|no (?:(?:real |integer )?(?:solution|root)s?|such \w+)(?: exists?)?",
    r"\infty": r"infinite(?:ly many(?: solutions)?)?",
    "yes": r"true",
    "no": r"false",
}
# These say only what kind of thing was asked for, so they may be left out.
_KINDS = r"triangle|function|quadrant|player|angle|number"
_PARITY = re.compile(
    r"(?:(?:for )?(?:all|any|every) |an? |[a-z] )?(?:positive )?(odd|even|prime)"
    r"(?: (?:positive |natural )?(?:number|integer|value)s?(?: of [a-z]+)?)?(?: [a-z])?"
)
_EXPLAINED = re.compile(r"(yes|no)[,.] ((?:it|there|they|he|she|this|such|the) [a-z' ]+)")
_DOUBT = re.compile(r"\b(?:yes|or|but|if|unless|only|maybe|might|may|sometimes)\b")
_DENIAL = re.compile(r"\b(?:not?|never|cannot|impossible)\b|n't")

_UNITS = {
    alias: aliases.split()[0]
    for aliases in (
        *("mm millimeter millimetre", "cm centimeter centimetre", "meter metre m", "dm decimeter"),
        *("km kilometer kilometre", "inch in inche", "ft foot feet", "yd yard", "mi mile", "nm"),
        *("mg milligram", "gram gm g", "kg kilogram", "lb pound", "oz ounce", "ton tonne"),
        *("ml milliliter", "liter litre l", "gal gallon", "quart qt", "pint", "cup", "acre"),
        *("second sec s", "min minute", "hr hour h", "day", "week", "month", "yr year", "ms"),
        *("dollar usd", "cent", "euro eur", "yuan", "yen", "pence", "rupee", "hectare ha"),
        *("° degree deg", "rad radian", "%", "am", "pm", "mph", "kph kmh", "rpm", "unit"),
        *("newton n", "kn", "joule j", "kj", "watt w", "kw", "kwh", "volt v", "ohm", "ev", "cal"),
        *("hz hertz", "khz", "mhz", "pa pascal", "kpa", "atm", "mol mole", "kelvin k", "kcal"),
        *("micron micrometer", "ampere amp", "kb", "mb", "gb", "tsp teaspoon", "tbsp tablespoon"),
    )
    for alias in aliases.split()
}
_AMBIGUOUS_UNITS = frozenset("dm ev gb ha kb kj kn kw mb ms nm pa qt".split())  # noqa: SIM905
"""Units only after a space, since `2kn` is a product."""
_SPEEDS = {"mi hr": "mph", "km hr": "kph"}
_POWERS = {"square": "2", "sq": "2", "cubic": "3", "cu": "3"}
# Nouns that are counted without a final s, and words that may stand for a noun.
_COUNTED = re.compile(
    r"[a-z]+[^sui]s|\w*(?:people|children|men|fish)|teeth|mice|geese|sheep|deer|dice|cattle|oxen"
    r"|staff|candy|fruit|money|cacti|radii|taxis|kiwis|skis|menus|clock|each|apiece|total"
    r"|altogether|overall|left|remaining|more|fewer|less|extra|only|exactly|per|celsius|fahrenheit"
)
# After a number, these change it or take it back.
_VALUE_MODIFIERS = re.compile(
    r"not?|never|isn|wrong|incorrect|false|maybe|perhaps|unless|except|if|but|or|is|are|was|than"
    r"|least|most|above|below|over|under|plus|minus|negative|squared|cubed|factorial|repeating"
    r"|recurring|twice|thrice|(?:doub|trip|treb|quadrup|quintup)l(?:ed|ing)|halved|negated|raised"
    r"|inverted|inverse|reversed|reciprocal|multiplied|divided|backward|itself|mod|modulo|sqrt"
    r"|cos|(?:co)?sine|abs|mille|half|halves|third|(?:four|fif|six|seven|eigh|nin|\w*te+n|hundred)th"
    r"|thousandth|eleventh|twelfth|\w+tieth|\w+illion(?:th)?|lakh|crore|"
    + "|".join([*NUMBER_WORDS, *SCALES, *GREEK])
)
_DIRECTION = re.compile(
    r"(?:north|south)?(?:east|west)|north|south|(?:counter|anti)?clockwise|increase|decrease"
    r"|profit|loss|more|fewer|upward|downward"
)
_TAIL = re.compile(
    r"(?P<value>.*?[\d})\]!]|.*?\\pi|.*?[\d+-] ?[a-z](?= )) ?"
    r"(?P<unit>[%°](?: ?[CF]|(?: [a-z]{2,})+)?"
    r"|(?<![a-zA-Z])(?:§|[a-zA-Z]['-]?)[a-zA-Z]+(?:[ ./§'-]+[a-zA-Z]+)*\.? ?(?:\^ ?\{?[23]\}?)?)"
)
_VARIABLE = re.compile(r"(?<!per)(?<!square)(?<!sq)(?<!cubic) (?:[b-zA-Z](?![\w/'-])|a$)")
_LABEL = re.compile(r"(.*[\d}]) ?\( ?([^()\\=<>+^]*[a-zA-Z°%])\^?\{?([23]?)\}? ?\)")


def in_digits(text: str, other: str) -> str:
    """Return `text` with a leading number in digits, unless both it and `other` are phrases."""
    lowered = re.sub("(?<=[a-z])-(?=[a-z])", " ", text.lower())
    if (ordinal := lowered.removeprefix("the ")) in _ORDINALS:
        return str(_ORDINALS.index(ordinal) + 1)
    found = _CARDINAL.match(lowered)
    if not found or not any(found.groups()[1:4]):
        return text
    if (rest := text[found.end() :].strip()) and not re.search(r"\d", other):
        return text  # "Two lines" are not "two circles".
    sums = (sum(NUMBER_WORDS[word] for word in (found[at] or "").split()) for at in (2, 3, 4))
    whole = sum(scale * count for scale, count in zip((1000, 100, 1), sums, strict=True))
    number = f"{whole}/{_PARTS[found[5]]}" if found[5] else str(whole)
    return f"{'-' if found[1] else ''}{number} {rest}".strip()


def canonical_verdict(text: str) -> str:
    """Return the usual short form of a verdict such as "no real solutions", or else `text`."""
    lowered = text.lower()
    if parity := _PARITY.fullmatch(lowered):
        return parity[1]
    return next((short for short, ways in _SYNONYMS.items() if re.fullmatch(ways, lowered)), text)


def is_explained_verdict(verdict: str, text: str) -> bool:
    """Return whether `text` is the yes or no of `verdict`, with a remark that agrees with it."""
    found = _EXPLAINED.fullmatch(text.lower())
    if not found or found[1] != verdict.lower() or _DOUBT.search(found[2]):
        return False
    return bool(_DENIAL.search(found[2])) == (found[1] == "no")


def is_words(text: str) -> bool:
    """Return whether `text` is words and not a product: "east" is not "seat"."""
    only_letters = re.fullmatch(r"[a-zA-Z]{2}[a-zA-Z -]*[a-zA-Z]?|[A-Z][a-z]{2,} \d+", text)
    is_difference = "-" in text and not re.search("[a-zA-Z]{4}-|-[a-z]{4}", text)
    return bool(only_letters and not is_difference and re.search("[A-Zeiou]|[a-z]{5}", text))


def same_words(gold: str, answer: str) -> bool:
    """Return whether two phrases differ only in case, articles or the noun for their kind."""
    (words, kinds), (other_words, other_kinds) = _key_words(gold), _key_words(answer)
    return words == other_words and (kinds == other_kinds or not kinds or not other_kinds)


def _key_words(text: str) -> tuple[str, list[str]]:
    text = re.sub(r"^(?:an?|the) | (?:wins|has a winning strategy)$", "", text.casefold())
    kinds = re.findall(rf"\b(?:{_KINDS})\b", text)
    rest = re.sub(rf"\b(?:{_KINDS})\b|[ -]", "", text)
    if "quadrant" in kinds and rest in (numerals := ("i", "ii", "iii", "iv")):
        rest = _ORDINALS[numerals.index(rest)]
    return (in_digits(rest, ""), kinds) if rest else (text, [])


class Quantity(NamedTuple):
    value: str
    unit: str = ""
    """The unit's one name. What is counted, as in "7 dogs", is no unit."""
    direction: str = ""


def read_quantity(text: str, gold: str) -> Quantity:
    """Split `text` into a value and its unit. Words that may change the value stay in it.

    A word that is not known to be a noun is taken for one only if `gold` has it too.
    """
    found = _TAIL.fullmatch(_with_slashes(text))
    if not found or (found["unit"] == "°" and re.search(r"°.|\\(sin|cos|tan|cot|sec|csc)", text)):
        return Quantity(text)
    value, tail = found["value"], found["unit"]
    words = [word.lower() for word in re.findall(r"[a-zA-Z]+|[°%]", tail)]
    if words[0] in SCALES:
        value = rf"({value}) \cdot {SCALES[words.pop(0)]}"
    power = [_POWERS[word] for word in words if word in _POWERS] or re.findall("[23]", tail)
    stems = [word if word in _UNITS else word.removesuffix("s") for word in words]
    # After a noun, "in" is no inch.
    units = [stem for at, stem in enumerate(stems) if stem != "in" or not at or power]
    is_apart = found.string[len(found["value"])] == " "
    known = [_UNITS[u] for u in units if u in _UNITS and (is_apart or u not in _AMBIGUOUS_UNITS)]
    if known and words[-1] in ("squared", "cubed"):
        power, words = ["2" if words[-1] == "squared" else "3"], words[:-1]
    is_counted = is_apart and _is_counted_noun(words, value, gold)
    has_variable = tail[0] != "°" and _VARIABLE.search(tail.replace("degrees ", "°"))
    changes = any(map(_VALUE_MODIFIERS.fullmatch, words + stems[: len(words)]))
    if (words and not known and not is_counted and "§" not in tail) or has_variable or changes:
        return Quantity(text)
    unit = " ".join([name for name in dict.fromkeys(known) if name != "unit"] + power)
    directions = (word.removesuffix("d") for word in words if _DIRECTION.match(word))
    return Quantity(value, _SPEEDS.get(unit, unit), " ".join(directions))


def split_label(text: str) -> tuple[str, str] | None:
    """Return the value and the label of `12 (pears)`, or None for a product such as `2 (ab)`."""
    found = _LABEL.fullmatch(text)
    if not found:
        return None
    value, label, power = found.groups()
    words = re.findall("[a-z]+|[°%]", label.lower())
    if len(label) == 1 and label.isalpha():
        if label not in "mgshL" or text[len(value)] != " ":
            return None
        label = "§" + label
    elif not (_is_word(words) or label[0] in "°%" or all(map(is_unit, re.split("[ /]", label)))):
        return None
    return value, f"{label}^{power}" if power else label


def is_unit(word: str) -> bool:
    """Return whether `word` names or abbreviates a unit."""
    return word.lower() in _UNITS


def _with_slashes(text: str) -> str:
    """Write the symbols of a compound unit, such as `m s^{-1}`, with one slash between them."""
    found = re.fullmatch(
        r"(.*?(?:§\w|mol|kg))((?:[ /]|\\cdot)+§?[a-zA-Z]+) ?(?:\^\{?-?(\d)\}?)?", text
    )
    last = found and re.sub(r"\\cdot|\W", "", found[2])
    if not found or not last or not is_unit(last):
        return text
    return f"{found[1]}/{last}" + (f"^{found[3]}" if found[3] not in (None, "1") else "")


def _is_counted_noun(words: list[str], value: str, gold: str) -> bool:
    is_singular = value == "1" and not any(word.endswith(("ed", "ly")) for word in words)
    vouched = set(re.findall("[a-z]+", gold.lower()))
    has_noun = any(_COUNTED.fullmatch(word) or {word, word + "s"} & vouched for word in words)
    return _is_word(words) and (has_noun or is_singular)


def _is_word(words: list[str]) -> bool:
    """Tell "2 ways" from "2 xyz" and "2 abc"."""
    return any(
        len(word) > 2 and re.search("[aeiou]|ys$", word) and re.search("[d-w]", word)
        for word in words
        if word != "abcd"
    )
