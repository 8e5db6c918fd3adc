"""Single values with what surrounds them: units, percent, degrees, bases, clock times, words."""

import re

import sympy

from copes.rewards.math.expressions import constant, equal
from copes.rewards.math.notation import compact, cut, enclosed
from copes.rewards.math.units import (
    Quantity,
    canonical_verdict,
    in_digits,
    is_unit,
    is_words,
    read_quantity,
    same_words,
    split_label,
)

MIN_DIGITS = 6
"""Significant digits from which a correctly rounded answer stands for an exact gold."""
MIN_GOLD_DIGITS = 3
"""Significant digits from which a gold may be the rounding of an exact answer."""

_BASE = re.compile(r"(-?[\dA-F.]*\d[\dA-F.]*)(?:_\{(\d+)\})?")
_CLOCK = re.compile(r"\d\d?(?::[0-5]\d){1,2}")
_RESIDUE = re.compile(r"(.+?) ?\\pmod\{(\d+)\}")


def same_quantity(gold: str, answer: str) -> bool:
    """Return whether two values agree. A unit may be left out, but two must be the same."""
    gold, answer = canonical_verdict(gold), canonical_verdict(answer)
    gold, answer = in_digits(gold, answer), in_digits(answer, gold)
    if compact(gold) == compact(answer):
        return True
    if is_words(gold):
        return same_words(enclosed(gold)[1], enclosed(answer)[1])
    if label := split_label(answer):
        answer = " ".join(label)
    if label := split_label(gold):
        # A data set's label only says what was asked for, even in "3 (dozen)".
        gold = " ".join(label)
        is_unknown = read_quantity(gold, gold).value == gold
        if (is_unknown or constant(answer) is not None) and same_quantity(label[0], answer):
            return True
    ours = read_quantity(gold, gold)
    if ours.unit and re.search(" [a-zA-Z]$", answer) and is_unit(answer[-1]):
        answer = f"{answer[:-1]}§{answer[-1]}"  # The gold shows that this m is no variable.
    return compact(gold) == compact(answer) or _same_measure(ours, read_quantity(answer, gold))


def rounds_to(exact: str, decimal: str, digits: int = MIN_DIGITS) -> bool:
    """Return whether `decimal` is `exact` correctly rounded to `digits` digits or more."""
    found = re.fullmatch(r"-?(\d*)\.(\d+)", decimal)
    if not found or len((found[1] + found[2]).strip("0")) < digits:
        return False
    value = None if re.fullmatch(r"-?[\d.]+", exact) else constant(exact)
    if value is None or not value.is_real:
        return False
    # A double's sixteenth digit is noise, and Python prints it.
    slack = max(sympy.Rational(1, 2 * 10 ** len(found[2])), abs(sympy.Rational(decimal)) / 10**15)
    return not value.is_integer and bool(abs((value - sympy.Rational(decimal)).evalf(30)) <= slack)


def _same_measure(gold: Quantity, answer: Quantity) -> bool:
    if gold.direction and answer.direction and gold.direction != answer.direction:
        return False
    units = {gold.unit, answer.unit}
    is_price = {unit.partition(" ")[0] for unit in units} == {"dollar"} and "dollar" in units
    if len(units - {""}) == 2 and not is_price:  # A price may leave out its "per hour".
        return units == {"°", "rad"} and equal(
            _with_percent_or_degrees(gold), _with_percent_or_degrees(answer)
        )
    if units & {"am", "pm"} or all(_CLOCK.fullmatch(compact(x.value)) for x in (gold, answer)):
        return not _as_times(gold).isdisjoint(_as_times(answer))
    if _same_value(gold.value, answer.value) or _is_rounding(gold.value, answer.value):
        return True
    if not units & {"%", "°"} or gold.unit == answer.unit:
        return False
    in_gold_unit = rf"\frac{{{_with_percent_or_degrees(answer)}}}{{1{gold.unit}}}"
    return _same_value(
        _with_percent_or_degrees(gold), _with_percent_or_degrees(answer)
    ) or _is_rounding(gold.value, in_gold_unit)


def _is_rounding(gold: str, answer: str) -> bool:
    """Data sets round golds, but a decimal such as 0.625, which halving gives, is exact."""
    if "." in answer or not rounds_to(answer, gold, MIN_GOLD_DIGITS):
        return False
    return bool(sympy.Rational(gold).q.bit_count() > 1)


def _same_value(gold: str, answer: str) -> bool:
    if compact(gold) == compact(answer):
        return True
    based = [found for text in (gold, answer) if (found := _BASE.fullmatch(compact(text)))]
    if len(based) == 2 and (bases := {found[2] for found in based} - {None}):
        return len(bases) == 1 and based[0][1].lstrip("0") == based[1][1].lstrip("0")
    if (ours := _RESIDUE.fullmatch(gold)) and (theirs := _RESIDUE.fullmatch(answer)):
        turns = constant(rf"\frac{{({ours[1]})-({theirs[1]})}}{{{ours[2]}}}")
        return ours[2] == theirs[2] and turns is not None and bool(turns.is_integer)
    colon = ":| to " if ":" in gold + answer else ":"  # Elsewhere, "5 to 6" is a range.
    terms, others = cut(gold, colon)[0], cut(answer, colon)[0]
    if max(len(terms), len(others)) > 2:
        shares = ([rf"\frac{{{term}}}{{{x[0]}}}" for term in x] for x in (terms, others))
        return len(terms) == len(others) and all(map(equal, *shares))
    gold, answer = (rf"\frac{{{x[0]}}}{{{x[1]}}}" if x[1:] else x[0] for x in (terms, others))
    return equal(gold, answer) or rounds_to(gold, answer) or rounds_to(answer, gold)


def _with_percent_or_degrees(quantity: Quantity) -> str:
    return f"({quantity.value}){quantity.unit}" if quantity.unit in ("%", "°") else quantity.value


def _as_times(time: Quantity) -> set[str]:
    """Return the time as written, and on the 24-hour clock if it says p.m."""
    hour, _, rest = compact(time.value).lstrip("0").partition(":")
    is_afternoon = time.unit == "pm" and hour.isdecimal() and int(hour) < 12
    hours = [hour, str(int(hour) + 12)] if is_afternoon else [hour]
    return {f"{each}:{rest or '00'}" for each in hours}
