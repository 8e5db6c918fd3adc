"""Answers written as Python or as SymPy prints them, translated to LaTeX and never run."""

import ast
import re
import warnings

from copes.rewards.math.notation import cut
from copes.utils.syntax import parse_python

_MODULE = re.compile(r"\b(?:math|cmath|np|numpy|sp|sympy|fractions)\.(?=[a-zA-Z])")
_NAMES = {"E": "e", "I": "i", "oo": r"\infty", "inf": r"\infty", "EmptySet": r"\{\}"}
_NAMES |= {"Reals": r"\mathbb{R}", "lamda": r"\lambda"}
_TRIGONOMETRIC = ("sin", "cos", "tan", "cot", "sec", "csc")
# Each function's form, with one # for each argument.
_CALLS = {
    **{name: (rf"\{name}(#)",) for name in (*_TRIGONOMETRIC, "sinh", "cosh", "tanh", "ln")},
    **{arc + name: (rf"\arc{name}(#)",) for name in _TRIGONOMETRIC for arc in ("a", "arc")},
    **dict.fromkeys(("Rational", "Fraction"), (r"\frac{#}{#}",)),
    **dict.fromkeys(("binomial", "comb"), (r"\binom{#}{#}",)),
    **dict.fromkeys(("abs", "Abs", "fabs"), ("|#|",)),
    **dict.fromkeys(("ceil", "ceiling"), (r"\lceil # \rceil",)),
    "floor": (r"\lfloor # \rfloor",),
    "log": (r"\ln(#)", r"\frac{\ln(#)}{\ln(#)}"),
    "log2": (r"\log_{2}(#)",),
    "log10": (r"\log_{10}(#)",),
    "sqrt": (r"\sqrt{#}",),
    "cbrt": (r"\sqrt[3]{#}",),
    "exp": ("e^{#}",),
    "pow": ("(#)^{#}",),
    "factorial": ("(#)!",),
    "Eq": ("# = #",),
    "Ne": (r"# \ne #",),
    "Interval": ("[#, #]",),
    "Interval.open": ("(#, #)",),
    "Interval.Lopen": ("(#, #]",),
    "Interval.Ropen": ("[#, #)",),
}
_OPERATORS: dict[type, str] = {
    ast.Add: "# + #",
    ast.Sub: "# - (#)",
    ast.Mult: r"(#) \cdot (#)",
    ast.Div: r"\frac{#}{#}",
    ast.FloorDiv: r"\lfloor \frac{#}{#} \rfloor",
    ast.Pow: "(#)^{#}",
    ast.BitAnd: "# and #",
    ast.BitOr: "# or #",
    ast.USub: "-(#)",
    ast.UAdd: "#",
    ast.Lt: "# < #",
    ast.LtE: r"# \le #",
    ast.Gt: "# > #",
    ast.GtE: r"# \ge #",
    ast.Eq: "# = #",
    ast.NotEq: r"# \ne #",
}
_IS_CODE = re.compile(
    rf"\*|//|==|!=|\[\[|\) [&|] \(|\dj\b|\b(?:{'|'.join(_CALLS)}|Matrix|Union|FiniteSet)\("
    r"|\b(?:EmptySet|Reals)\b|[-+] I$"
)


def python_as_latex(text: str) -> str | None:
    r"""Return the LaTeX for `text`, or None unless all of it is arithmetic in Python.

    >>> python_as_latex("math.log(x + 1)")
    '\\ln(x + 1)'
    """
    code = _MODULE.sub("", text.strip("`$ \n"))
    if not (_IS_CODE.search(code) or _MODULE.search(text)) or re.search(r"\d,\d{3}|#", code):
        return None
    name = found[0] if (found := re.match(r"\w+(?:\(\w\))? ?=(?!=) *", code)) else ""
    code = code.removeprefix(name).replace("^", "**")
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = parse_python(code, "eval").body
        latex = _latex(tree, code)
    except (SyntaxError, ValueError, LookupError, RecursionError):
        return None
    is_list = isinstance(tree, ast.Tuple) and len(cut(code, ",")[0]) > 1  # It has no brackets.
    return name + (latex[1:-1] if is_list else latex)


def _latex(node: ast.expr, code: str) -> str:
    def each(nodes: list[ast.expr]) -> list[str]:
        return [_latex(item, code) for item in nodes]

    match node:
        case ast.Constant(value=int() | float() | complex()):  # As typed: a float would round.
            return (ast.get_source_segment(code, node) or "").replace("j", "i").replace("_", "")
        case ast.Name(id=name) if name in _NAMES:
            return _NAMES[name]
        case ast.Name(id=name):
            return re.sub(r"^([a-zA-Z])_?(\d+)$", r"\1_{\2}", name)
        case ast.UnaryOp(op=operator, operand=operand):
            return _fill(_OPERATORS[type(operator)], each([operand]))
        case ast.BinOp(left, operator, right) | ast.Compare(left, [operator], [right]):
            return _fill(_OPERATORS[type(operator)], each([left, right]))
        case ast.List(elts=[ast.List(), *_] as rows):
            lines = (_latex(row, code)[1:-1].replace(",", " &") for row in rows)
            return r"\begin{pmatrix} " + r" \\ ".join(lines) + r" \end{pmatrix}"
        case ast.Tuple(elts=[_, *_] as items):
            return f"({', '.join(each(items))})"
        case ast.List(elts=items):
            return f"[{', '.join(each(items))}]"
        case ast.Set(elts=items) | ast.Call(ast.Name(id="FiniteSet"), items, []):
            return rf"\{{{', '.join(each(items))}\}}"
        case ast.Call(ast.Name(id="Matrix" | "array"), [rows], []):
            return _latex(rows, code)
        case ast.Call(ast.Name(id="Union"), items, []):
            return r" \cup ".join(each(items))
        case ast.Call(function, items, []):
            forms = {form.count("#"): form for form in _CALLS[ast.unparse(function)]}
            return _fill(forms[len(items)], each(items))
    raise ValueError("this is not arithmetic")


def _fill(form: str, arguments: list[str]) -> str:
    rest = iter(arguments)
    return re.sub("#", lambda _: next(rest), form)
