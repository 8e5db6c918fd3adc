"""Single expressions: parsed by latex2sympy2-extended, and compared exactly by SymPy."""

import functools
import random
import re
from collections.abc import Iterator
from typing import Any

import mpmath
import sympy
from latex2sympy2_extended.latex2sympy2 import latex2sympy

Expression = Any

MAX_BITS = 2**18
"""A power or factorial larger than this is not worked out."""
MAX_TERMS = 150
"""Numbers and letters in one expression."""

_CONSTANTS = {
    "e": sympy.E,
    "i": sympy.I,
    r"\pi": sympy.pi,
    r"\infty": sympy.oo,
    "°": sympy.pi / 180,
    "%": sympy.Rational(1, 100),
}
_GREEK = (
    r"\\(?:var)?(?:[aA]lpha|[bB]eta|gamma|[dD]elta|epsilon|zeta|eta|[tT]heta|kappa|[lL]ambda|mu|nu"
    r"|xi|rho|[sS]igma|tau|[pP]hi|chi|[pP]si|[oO]mega|ell)"
)
VARIABLE = rf"(?:{_GREEK}(?![a-zA-Z])|[a-zA-Z])(?:_\{{[^{{}}]*\}})?"
_TOKEN = re.compile(
    r"(?P<number>\d*\.?\d+)"
    rf"|(?P<name>[fg]\([^()]*\)|{VARIABLE}|\\(?:pi|infty)(?![a-zA-Z])|[°%])|\\[a-zA-Z]+"
)
_MISREAD_BY_PARSER = re.compile(
    r"""
      \d[ ][\d.] | \.\d*\. | \d_ | !! | \^[ ]?(?:\d+|\w)[ ]?\^ | [=<>']  # It would misread these.
    | (?<![\\a-zA-Z]) (?: [a-zA-Z]{7} | [a-zA-Z]{3,}[ ][a-zA-Z]{2} )     # Prose is no product.
    """,
    re.VERBOSE,
)
# Bounds of the values that variables take, and their denominators. Integers suit n! and (-1)^n.
_SAMPLES: tuple[tuple[int, int, int], ...] = (
    *[(1, 12, 13)] * 3,
    *[(2, 30, 1)] * 8,
    *[(-60, 60, 7)] * 4,
    *[(-12, -1, 13), (-3000, -1000, 7), (1000, 3000, 7), (1000, 3000, 1)],
)


_COUNTS = frozenset("kmnN")
"""Under a floor or a ceiling, these letters stand for positive integers."""


class _NoValue(Exception):
    """The expression is undefined here, or too large to work out."""


@functools.lru_cache(maxsize=4096)
def parse(text: str) -> Expression | None:
    """Return the whole text as an unevaluated expression, or None.

    The parser sees only the shape. Given the numbers and letters themselves it rounds decimals,
    reads 2(3) as 5, and works out binomials of any size. A call such as f(x) is one unknown.
    """
    if _MISREAD_BY_PARSER.search(text):
        return None
    leaves: dict[str, Expression] = {}

    def hide(token: re.Match[str]) -> str:
        if token["number"]:
            leaf = sympy.Rational(token[0])
        elif token["name"]:
            leaf = _CONSTANTS.get(token[0], sympy.Symbol(token[0].replace(" ", "")))
        else:
            return token[0]
        leaves[name := f"v{len(leaves)}"] = leaf
        return rf"{{\variable{{{name}}}}}"

    latex = _TOKEN.sub(hide, text)
    shape = _parse_shape(latex) if len(leaves) <= MAX_TERMS else None
    if shape is None or {symbol.name for symbol in shape.free_symbols} != set(leaves):
        return None  # Something was dropped, or is an unknown command.
    with sympy.evaluate(False):
        return shape.xreplace({symbol: leaves[symbol.name] for symbol in shape.free_symbols})


@functools.lru_cache(maxsize=4096)
def _parse_shape(latex: str) -> Expression | None:
    # A leading 0+ keeps the parser from reading a lone {x} as a set.
    latex = re.sub(r"\\(?:max|min)\(|,", r"\g<0>0+", latex)
    try:
        shape = latex2sympy(f"0+({latex})", normalization_config=None)
    except MemoryError:
        raise
    except Exception:  # The parser raises plain Exception for bad syntax.
        return None
    return shape if isinstance(shape, sympy.Expr) else None


def constant(text: str) -> Expression | None:
    """Return the exact value of a text without variables."""
    expression = parse(text)
    if expression is None or expression.free_symbols:
        return None
    return next((value for (value,) in _samples(expression)), None)


def equal(first: str, second: str) -> bool:
    """Return whether two texts have the same value wherever both are defined."""
    if (left := parse(first)) is None or (right := parse(second)) is None:
        return False
    agreeing = 0
    for one, other in _samples(left, right):
        if not _same_number(one, other):
            return False
        agreeing += 1
    return agreeing >= (2 if left.free_symbols or right.free_symbols else 1)


def proportion(first: str, second: str) -> Expression | None:
    """Return the nonzero constant that turns one text with variables into the other."""
    left, right = parse(first), parse(second)
    if left is None or right is None:
        return None
    pairs = list(_samples(left, right))
    one, other = next((pair for pair in pairs if not _same_number(pair[0], sympy.S.Zero)), (0, 0))
    if not one or _same_number(other, sympy.S.Zero):
        return None
    varies = any(not _same_number(value, one) for value, _ in pairs)
    in_step = all(_same_number(x * other, y * one) for x, y in pairs)
    return other / one if varies and in_step else None


def same_curve(first: str, second: str) -> bool:
    """Return whether two texts in several variables are multiples once denominators are cleared."""
    left, right = parse(first), parse(second)
    if left is None or right is None or len(left.free_symbols & right.free_symbols) < 2:
        return False
    powers = left.atoms(sympy.Pow) | right.atoms(sympy.Pow)
    if not all(power.exp.is_Integer and abs(power.exp) < 5 for power in powers):
        return False
    if left.atoms(sympy.Function) or right.atoms(sympy.Function) or not any(_samples(left, right)):
        return False
    one, other = (sympy.numer(sympy.cancel(each.doit())) for each in (left, right))
    return bool(one.free_symbols and other != 0 and sympy.cancel(one / other).is_number)


def _samples(*expressions: Expression) -> Iterator[tuple[Expression, ...]]:
    """Yield their exact values at fixed points, passing over those where one has none."""
    symbols = sorted({s for each in expressions for s in each.free_symbols}, key=str)
    real = bool(symbols) and not any(each.has(sympy.I) for each in expressions)
    draw = random.Random(0)
    bounds = _SAMPLES if symbols else _SAMPLES[:1]
    is_rounded = any(each.has(sympy.floor, sympy.ceiling) for each in expressions)
    if symbols and is_rounded and _COUNTS.issuperset(map(str, symbols)):
        # Floors may differ at few integers: try the first ones, and those beside each constant.
        constants = {n.p for each in expressions for n in each.atoms(sympy.Integer) if 0 < n < 5000}
        counts = sorted(
            {*range(1, 65), *(n + near for n in constants for near in (-1, 0, 1))} - {0}
        )
        bounds = (*((n if len(symbols) == 1 else 1, n, 1) for n in counts), _SAMPLES[-1])
    for low, high, denominator in bounds:
        point = {s: sympy.Rational(draw.randint(low, high), denominator) for s in symbols}
        try:
            yield tuple(_evaluate(each, point, real) for each in expressions)
        except _NoValue:
            continue


def _evaluate(node: Expression, point: dict[Expression, Expression], real: bool) -> Expression:
    if not node.args:
        return point.get(node, node)
    if not isinstance(
        node, sympy.Add | sympy.Mul | sympy.Pow | sympy.Function | sympy.Max | sympy.Min
    ):
        raise _NoValue  # A sum, integral or limit left undone is not an answer.
    arguments = [_evaluate(argument, point, real) for argument in node.args]
    counts = isinstance(node, sympy.factorial | sympy.binomial)
    if counts and point and not all(argument.is_Integer for argument in arguments):
        raise _NoValue
    if _bits(node, arguments) > MAX_BITS:
        raise _NoValue
    try:
        if node.is_Pow and arguments[0].is_negative and _is_odd_root(arguments[1]):
            return sympy.S.NegativeOne ** arguments[1].p * (-arguments[0]) ** arguments[1]
        value = node.func(*arguments)
    except (ValueError, TypeError, ArithmeticError):
        raise _NoValue from None
    undefined = value.has(sympy.nan, sympy.zoo, sympy.AccumBounds)
    if undefined or (real and not (node.is_Add or node.is_Mul) and value.is_extended_real is False):
        raise _NoValue
    return value


def _is_odd_root(exponent: Expression) -> bool:
    return bool(exponent.is_Rational and exponent.q % 2)


def _bits(node: Expression, arguments: list[Expression]) -> Any:
    """About how large the node's exact value is."""
    if node.is_Pow and arguments[0] not in (0, 1, -1, sympy.I):
        rationals = arguments[0].atoms(sympy.Rational)
        width = max((max(abs(r.p), r.q).bit_length() for r in rationals), default=2)
        return width * abs(_approximate(arguments[1], 15))
    if isinstance(node, sympy.factorial | sympy.binomial | sympy.gamma | sympy.exp):
        size = abs(_approximate(arguments[0], 15))
        count = min(size, abs(_approximate(arguments[-1], 15)))
        return count * mpmath.log(size + 2, 2)
    return 0


def _same_number(one: Expression, other: Expression) -> bool:
    """Compare without a tolerance: more precision shrinks rounding errors, not true gaps."""
    if one == other:
        return True
    difference = one - other
    if difference.is_Rational or difference.has(sympy.oo, -sympy.oo, sympy.nan):
        return bool(difference == 0)
    try:
        coarse, fine = (abs(_approximate(difference, digits)) for digits in (60, 150))
    except _NoValue:
        return False
    return bool(fine <= coarse * 1e-40)


def _approximate(value: Expression, digits: int) -> Any:
    try:
        parts = value.evalf(digits, maxn=2 * digits).as_real_imag()
        return mpmath.mpc(*(mpmath.mpf(sympy.Float(part)._mpf_) for part in parts))
    except (ValueError, TypeError, ArithmeticError):
        raise _NoValue from None
