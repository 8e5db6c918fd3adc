"""One spelling for the many ways of typing an answer, and its parts outside brackets."""

import re
import unicodedata
from collections.abc import Callable

_BRACKET = r"(?P<opens>[(\[{]|\\begin)|(?P<closes>[)\]}]|\\end)"

GREEK = (
    *("alpha", "beta", "gamma", "delta", "epsilon", "zeta", "eta", "theta", "kappa", "lambda"),
    *("mu", "rho", "sigma", "tau", "phi", "chi", "psi", "omega", "pi"),
)
SIGNS = {
    **dict(zip("−–—⁄º⟨⟩∣∶′’、。≡", "---/°()|:'',.=", strict=True)),
    **dict(zip("或和且", (" or ", " and ", " and "), strict=True)),
    **dict(zip("⌊⌋⌈⌉", (r"\lfloor", r"\rfloor", r"\lceil", r"\rceil"), strict=True)),
    **dict(
        zip("∞∛∠△∖", (r"\infty", r"\sqrt[3]", r"\angle", r"\triangle", r"\setminus"), strict=True)
    ),
    **{sign: rf"\mathbb{{{letter}}}" for sign, letter in zip("ℤℕℚ", "ZNQ", strict=True)},
    **{sign: "\\" + name for sign, name in zip("αβγδεζηθκλμρστφχψωπ", GREEK, strict=True)},
    **dict.fromkeys("×·⋅", r"\cdot"),
    **dict.fromkeys("≤⩽≦", r"\le"),
    **dict.fromkeys("≥⩾≧", r"\ge"),
    **dict(zip("÷√±∓≈≠", (r"\div", r"\sqrt", r"\pm", r"\mp", r"\approx", r"\ne"), strict=True)),
    **dict(zip("∈∪∩∅ℝ", (r"\in", r"\cup", r"\cap", r"\{\}", r"\mathbb{R}"), strict=True)),
    **{sign: " " + sign for sign in "½⅓⅔¼¾⅕⅖⅗⅘⅙⅚⅛⅜⅝⅞"},  # Else 2½ becomes 21/2.
}
SYNONYMS = {
    **dict.fromkeys(("dfrac", "tfrac", "cfrac"), r"\frac"),
    **dict.fromkeys(("dbinom", "tbinom"), r"\binom"),
    **dict.fromkeys(("leq", "leqslant"), r"\le"),
    **dict.fromkeys(("geq", "geqslant"), r"\ge"),
    **dict.fromkeys(("emptyset", "varnothing"), r"\{\}"),
    **dict.fromkeys(("dots", "ldots", "dotsc", "dotsb"), r"\cdots"),
    **dict.fromkeys(("vert", "lvert", "rvert", "mid"), "|"),
    **dict.fromkeys(("left", "right", "big", "Big", "bigg", "Bigg", "bigl", "bigr"), ""),
    **dict.fromkeys(("Bigl", "Bigr", "displaystyle", "textstyle", "rm", "bf"), ""),
    **dict.fromkeys(("quad", "qquad", "enspace", "thinspace"), " "),
    **dict(zip(("lt", "gt", "langle", "rangle", "degree", "colon"), "<>()°:", strict=True)),
    **{f"var{name}": f"\\{name}" for name in ("phi", "epsilon", "theta")},
    **dict.fromkeys(("lor", "vee"), " or "),
    **dict.fromkeys(("land", "wedge"), " and "),
    "neq": r"\ne",
    "equiv": "=",
    "forall": " for all ",
    "bigcup": r"\cup",
    "lg": r"\log_{10}",
    "prime": "'",
    "times": r"\cdot",
    "backslash": r"\setminus",
    "lbrace": r"\{",
    "rbrace": r"\}",
}
CHINESE_UNITS = {
    **dict.fromkeys("个只人种次本名件条张棵岁", ""),
    "米": " meters",
    "厘米": " cm",
    "千米": " km",
    "克": " grams",
    "千克": " kg",
    "元": " yuan",
    "秒": " seconds",
    "分钟": " minutes",
    "小时": " hours",
    "天": " days",
    "度": " degrees",
}

_Rules = tuple[tuple[str, str | Callable[[re.Match[str]], str]], ...]

_FONT = (
    r"\\(?:text(?:bf|it|rm|sf|tt|normal)?|math(?:rm|bf|it|sf)|mbox|operatorname|boldsymbol|bm"
    r"|emph|underline)"
)
_FUNCTIONS = r"sqrt|pi|(?:arc)?(?:sin|cos|tan|cot)|(?:sin|cos|tan)h|sec|csc|ln|log|exp"
_INSIDE = r"(?:[^{}]|\{(?:[^{}]|\{[^{}]*\})*\})*"
_SCRIPT = r"(\{[^{}]+\}|\w)"
_INEQUALITY = r"(?:[<>]|\\(?:le|ge|ne)\b)"
_SUBUNITS = {"h m": 60, "m s": 60, "f i": 12}


def compact(text: str) -> str:
    """Return `text` without the spaces and braces that change nothing."""
    text = re.sub(r"(?<![\d.]) | (?![\d.])", "", text)
    return re.sub(r"\^\{(\w)\}(?![\d.])", r"^\1", text)


def cut(text: str, separator: str) -> tuple[list[str], list[str]]:
    """Return the parts between matches of `separator` outside all brackets, and those matches."""
    parts, separators, depth, start = [], [], 0, 0
    for found in re.finditer(rf"{_BRACKET}|{separator}", text):
        depth += bool(found["opens"]) - bool(found["closes"])
        if not depth and not found["opens"] and not found["closes"]:
            parts.append(text[start : found.start()].strip())
            separators.append(found[0].strip())
            start = found.end()
    return [*parts, text[start:].strip()], separators


def enclosed(text: str) -> tuple[str, str]:
    """Return the brackets around the whole text, such as `(]` or none, and what is inside."""
    found = re.fullmatch(r"\\?([(\[{])(.*?)\\?([)\]}])", text)
    depth = 0
    for bracket in re.finditer(_BRACKET, found[2] if found else ""):
        depth += 1 if bracket["opens"] else -1
        if depth < 0:
            break
    return (found[1] + found[3], found[2].strip()) if found and not depth else ("", text)


def _repeating(found: re.Match[str]) -> str:
    whole, fixed, period = found[1], found[2], found[3] or found[4]
    numerator = int(whole + fixed + period) - int(whole + fixed or "0")
    return rf"\frac{{{numerator}}}{{{'9' * len(period)}{'0' * len(fixed)}}}"


def _mixed(found: re.Match[str]) -> str:
    whole, top, bottom = (int(part) for part in found.groups() if part)
    return rf"\frac{{{whole * bottom + top}}}{{{bottom}}}" if top < bottom else found[0]


def _compound(found: re.Match[str]) -> str:
    """Write "2 hours 30 minutes" in hours."""
    whole, unit, part, subunit = found.groups()
    size = _SUBUNITS.get(f"{unit[0]} {subunit[0]}")
    return rf"\frac{{{int(whole) * size + int(part)}}}{{{size}}} {unit}" if size else found[0]


def _system(found: re.Match[str]) -> str:
    """Write equations that stand one above the other as a list. Leave a piecewise value alone."""
    rows = [row for line in found[2].split("¶") if (row := line.strip(" ,.;&"))]
    if not all(re.fullmatch("[^=&,]+&? ?=[^=&]+", row) for row in rows):
        return found[0]
    return ", ".join(row.replace("&", " ") for row in rows)


def _named_unit(found: re.Match[str]) -> str:
    return " ohms" if found[1] else " microns"


def _parenthesised_array(found: re.Match[str]) -> str:
    """Write it as a matrix, or as the binomial that scanned competition papers typeset so."""
    if binomial := re.fullmatch(r"([^¶&]*\bn\b[^¶&]*)¶([^¶&]+)", found[1].replace("2n", "2 n")):
        return rf"\binom{{{binomial[1].strip()}}}{{{binomial[2].strip()}}}"
    return rf"\begin{{pmatrix}}{found[1]}\end{{pmatrix}}"


def _comparison(found: re.Match[str]) -> str:
    signs = (">", r"\ge ") if found[1] == "greater" else ("<", r"\le ")
    return signs[bool(found[2])]


def _outward_brackets(found: re.Match[str]) -> str:
    return ("(" if found[1] == "]" else "[") + found[2] + (")" if found[3] == "[" else "]")


_LAYOUT: _Rules = (
    (r"^\s*`+([^`]+)`+[\s.]*$", r"\1"),
    (r"(?<![^\s$])\*\*(?=\S)|(?<=\S)\*\*(?=[\s,$]|\.?$)", ""),  # Bold, and not a power.
    (r"(?s)(?<!\\)\\\\(?=[a-zA-Z]{2})(?!.*\\end)", r"\\"),  # Escaped twice.
    (r"\\\\(?:\[\d+\w\w\])?", " ¶ "),  # A matrix's row ends; hidden from the rules below.
    (r"(?<=\d)(?:\{,\}|,\\!|\\,|\\ )\s*(?=\d{3}(?!\d))", ""),
    (r"(?<=\d)\{,\}(?=\d)", "."),
    (r"\\\$|(?<=\()\$(?=\))", "¤"),  # A dollar, and not the start of a formula.
    (r"\\(?:left|right)\.|\\phantom\s*(?:\{[^{}]*\}|.)|\\[!()\[\]]|\$", ""),
    (r"\\(?:text)?color\{\w+\}|(?<=\))\^\{?(?:T|\\top)\}?$", ""),
    (r"\{([^{}]+)\\choose\b([^{}]+)\}", r"\\binom{\1}{\2}"),
    (r"\\[ ,;:]|~|\s+", " "),
    (r"\\([a-zA-Z]+)", lambda found: SYNONYMS.get(found[1], found[0])),
    (r"\\not ?=", r" \\ne "),
    (r"\\(?:vec|overrightarrow) ?(?:\{ ?([a-z]) ?\}|([a-z])\b)", r" \1\2"),
    (r"\\hat ?\{ ?([ijk]) ?\}", r" \1"),
    (r"\\(?:vec|overrightarrow) ?\{ ?([A-Z]) ?([A-Z]) ?\}", r" v_{\1\2}"),
    (r"\^ ?(?:\{ ?('+) ?\}|('))", r"\1\2"),
    # Only its font tells the unit m from the variable m, so § stands in for the font.
    (r"(?<=\d) *(?:\\mu *\\(?:text|mathrm)\{ ?m\}|(\\Omega))\s*$", _named_unit),
    (r"(?<=[\d}])(?= |\S+ )\s*\\(?:text|mathrm)\{\s*([AK])\}$", r" §\1"),  # 5K may be 5,000.
    (
        rf"(?<=[\d}}i])\s*{_FONT}\s*\{{\s*([msghLNJVW](?:[/ ]+[sh])?)\s*(\^\d|\^\{{-?\d\}})?\}}",
        r" §\1\2",
    ),
    *[(rf"(?:{_FONT}|\\boxed)\s*\{{({_INSIDE})\}}", r" \1 ")] * 2,
    (r"\\%|\bper ?cent\b", "%"),
    (r"\^\s*(?:\\circ|\{\s*(?:\\circ|°)\s*\}|°)", "°"),
    (r"\s+", " "),
    (r"(\.\d*?)(?:(\d)\2\2+|(\d{2,6}?)\3+) ?(?:\.{3}|\\cdots)", r"\1\\overline{\2\3}"),
    (r"(?<=[,+]) ?\.{3,}", r" \\cdots"),
    (r"^ | $|\.+(?= ?[\])]| ?$)|[,;] ?$", ""),
    (
        r"\\\{ ?\\begin\{(array|aligned|matrix)\}(?: ?\{[lcr ]+\})?(.*?)\\end\{\1\}(?! ?\\\})",
        r"\\begin{cases}\2\\end{cases}",
    ),
    (r"\( ?\\begin\{array\} ?\{[lcr]+\}((?:(?!\\end).)*)\\end\{array\} ?\)", _parenthesised_array),
    (r"^(\w ?=[^=¶&,;]*[\d}])(?: ?¶ ?| )(?=\w ?=[^=¶&,;]+$)", r"\1, "),  # a = 1 \quad b = 2
    (r"\\cdot ?\\cdots ?\\cdot(?!s)", r"\\cdots "),
    (r"(\\m(?:ax|in)) ?\\\{(.+?)\\\}", r"\1(\2)"),
    (r"(?<!=)(?<!= )\\begin\{(cases|aligned|gathered)\}(.*?)\\end\{\1\}", _system),
    (
        r"(?:^|(?<=, )|(?<=,)|(?<=and ))([A-Z]) ?(?=\([^()n]+,[^()]+\)(?:$|,| and))",
        r"\1=",
    ),  # P(1,2)
)
_WORDS: _Rules = (
    (r"^(?:Therefore|Thus|Hence|So),? |^[Tt]here (?:is|are) |,? respectively$", ""),
    (
        r"^[Tt]he (?:(?!wrong|incorrect|opposite|not)[a-z]{2,} ){1,3}(?:is|are) "
        r"(?![a-z]{2}|.* (?:is|are) )",
        "",
    ),
    (rf"(?i)^(?:for )?(?:all|any) (?:integers? |real (?:numbers? )?)?(?=\w ?{_INEQUALITY})", ""),
    (r"(?<=^\w )(?:is|must be) (greater|less) than (or equal to )?", _comparison),
    (r" \( ?(or |\\approx)((?:[^()]|\([^()]*\))+)\)$", r" \1\2"),
    # A condition is one more member of the answer.
    (rf",? \(([^(),]*{_INEQUALITY}[^(),]*)\)$", r", \1"),
    (rf",? (?:where|with|for) (?=\w ?{_INEQUALITY}(?!.*\\end))", ", "),
    (r"(?i)^(?:only|exactly|about|approximately|\\approx|=) ?", ""),
    (r"(?<=\d) ?(?:\^ ?)?\{? ?(?:st|nd|rd|th)\b(?: ?\})?(?=$| [a-zA-Z])", ""),
    (r"^(-?)¤ ?(-?[\d.,]*\d(?: [bm]illion| thousand)?)(?=$| [a-z]{2})", r"\1\2 dollars"),
    (r"\(¤\)", "(dollars)"),
    (r"[¤€£¥₹]|\\pounds|\\euro|^(?:Rs\.?|USD) ?(?=\d)", ""),
    (r"(?<=[\d}]) ?([一-鿿]+)$", lambda found: CHINESE_UNITS.get(found[1], found[0])),
    (r"^(\d+) (?:out of|in) (\d+)$", r"\1/\2"),
    (r"(?<=[\d}]) \(([\d.]+ ?%)\)$", r" or \1"),
)
_PLAIN_TEXT: _Rules = (
    (r"\*\*", "^"),
    (r"(?<=[NZR}])\^ ?\*", "^{*}"),
    (r"\*(?!\})", r" \\cdot "),
    (r"\+/-", r" \\pm "),
    (r"<=", r" \\le "),
    (r">=", r" \\ge "),
    (r"(?i)(?<![\\a-z])(?:infinity|inf|oo)\b", r"\\infty"),
    (r"(?:^|(?<=\d ))(?:the )?(?:square )?root (?:of )?(\d+|[a-z])\b", r"\\sqrt{\1}"),
    (r"\\?\b(arc)?(c?)tg\b", lambda found: rf"\{found[1] or ''}{'cot' if found[2] else 'tan'} "),
    (r"(?<![\\a-zA-Z])log(?=\()", "ln"),
    (rf"(?<![\\a-zA-Z])((?:{'|'.join(GREEK)})\b|(?:{_FUNCTIONS})(?=[({{^_]| [\w\\(]))", r"\\\1"),
    (r"\\(sin|cos|tan|cot|sec|csc) ?\^ ?\{ ?-1 ?\}", r"\\arc\1 "),
    (r"(\^|\\sqrt(?:\[\w\])?) ?\(((?:[^()]|\([^()]*\))*)\)", r"\1{\2}"),
    (r"\^ ?(-\d+)", r"^{\1}"),
    (rf"(?<![a-zA-Z])C ?_ ?{_SCRIPT} ?\^ ?{_SCRIPT}", r"\\binom{\1}{\2}"),
    (rf"(?:\{{ ?\}}|^)[_^]{_SCRIPT} ?C ?_{_SCRIPT}", r"\\binom{\1}{\2}"),
    (r"(?<![a-zA-Z])C\(([^(),]+),([^(),]+)\)(?! ?=)", r"\\binom{\1}{\2}"),
    (r"\(? ?\\?\b[pb]?mod ?(?:\{ ?(\d+) ?\}|(\d+)) ?\)?$", r" \\pmod{\1\2}"),
)
_SETS: _Rules = (
    (r"(?i)\b(?:all|any|every) real(?: number| value)?s?\b(?:(?: of)? [a-z]$)?", r"\\mathbb{R}"),
    (r"\\mathbb ?(?:\{ ?([RZNQ]) ?\}|([RZNQ])\b)", r"\\mathbb{\1\2}"),
    (r"(?<=\\in) +([RZNQ])(?![a-zA-Z])|^(R)(?= ?\\setminus)", r" \\mathbb{\1\2}"),
    (r"(?<=\{R\}),? except (?:for )?(?:[a-z] ?= ?)?(.+)", r" \\setminus \\{\1\\}"),
    (r"(?<=[)\]}]) ?U ?(?=[(\[]|\\\{)", r" \\cup "),
    (r"^([\[\]])([^\[\]]+[,;][^\[\]]+)([\[\]])$", _outward_brackets),
)
_NUMBERS: _Rules = (
    (r"(\\frac|\\binom) ?(\d)", r"\1{\2}"),
    (r"((?:\\frac|\\binom) ?\{\d+\}) ?(\d)", r"\1{\2}"),
    (r"(?<![\d.])(\d{1,3})((?: \d{3})+)(?![\d/])", lambda found: found[0].replace(" ", "")),
    (r"\\dot ?\{?(\d)\}?(\d*) ?\\dot ?\{?(\d)\}?", r"\\overline{\1\2\3}"),
    (r"^(-?\d+\.)\((\d+)\)$", r"\1\\overline{\2}"),
    (r"^(\d+) ?° ?(\d+) ?'$", r"(\1+\2/60)°"),
    (
        r"^(\d+) (hours?|hrs?|minutes?|min|feet|foot|ft),? (?:and )?"
        r"(\d+) (min|sec|in)(?:ute|ond|che?)?s?$",
        _compound,
    ),
    (r"(?<=\d) (m/s|m/s\^2)$", r" §\1"),
    (r"(\d*)\.(\d*) ?\\(?:overline|bar|dot) ?(?:\{(\d+)\}|(\d))", _repeating),
    (r"(?<![\w.^_/])(\d+)(?: ?\\frac ?\{ ?(\d+) ?\} ?\{ ?(\d+) ?\}| (\d+)/(\d+))(?! ?\^)", _mixed),
    (r"(?<![\w.])(\d+(?:\.\d+)?)[eE]\+?(-?\d+)(?![\w.])", r"\1 \\cdot 10^{\2}"),
    (r"(\d:\d\d|^\d\d?) ?\(?(?i:([ap])\.? ?m)\)?$|(\d:\d\d)([ap])$", r"\1\3 \2\4m"),
    (r" ?_ ?(?:\{ *\\?(\w+) *\}|(\d+|\w))", r"_{\1\2}"),
)
_THOUSANDS = re.compile(
    r"(?P<open>[(\[]|\\\{)?(?<![\d.])(?<!\d,)[1-9]\d{0,2}(?:,\d{3})+(?!,?\d)(?P<close>[)\]]|\\\})?"
)


def spellings(text: str) -> list[str]:
    """Return the cleaned text; twice where 100,200 may be one number or two."""
    text = re.sub("[⁰¹²³⁴⁵⁶⁷⁸⁹⁻]+", r"^{\g<0>}", text)
    text = re.sub("(?<=[①-⑨]) ?(?=[①-⑨])", ", ", text)  # Statements, not digits.
    for _ in range(2):  # Before and after, since each step leaves work for the other.
        text = "".join(_spelled(character) for character in text)
        text = unicodedata.normalize("NFKC", text)
    for pattern, replacement in (*_LAYOUT, *_WORDS, *_PLAIN_TEXT, *_SETS, *_NUMBERS):
        text = re.sub(pattern, replacement, text)
    text = " ".join(text.split())
    joined = _THOUSANDS.sub(
        lambda found: found[0] if found["open"] and found["close"] else found[0].replace(",", ""),
        text,
    )
    return [joined] if joined == text or re.search(r"\d,0\d\d", text) else [joined, text]


def _spelled(character: str) -> str:
    spelling = SIGNS.get(character, character)
    return spelling + " " if len(spelling) > 2 else spelling
