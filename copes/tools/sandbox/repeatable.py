"""Whether a program would print the same again. A wrong no costs only time, so doubt means no."""

import ast
import re

_PURE_MODULES = frozenset(
    """
    __future__ abc array bisect cmath collections copy dataclasses decimal enum fractions
    functools hashlib heapq itertools json math mpmath numbers numpy operator pprint re scipy
    statistics string sympy textwrap typing unicodedata
    """.split()  # noqa: SIM905
)
_IMPURE_NAME = re.compile(
    # Chance, the clock, uninitialised memory, and routines that draw numbers on their own.
    r"(?i:.*(rand|sampl|rvs|rng|shuffle|time|monte|bootstrap|qmc|anneal|basinhop|evolution).*)"
    r"|empty|empty_like|ndarray|stats|sparse|cluster|testing|kmeans2?"
    # Addresses, and ways to reach what no import statement names.
    r"|id|hash|object|open|eval|exec|compile|getattr|attrgetter|methodcaller|globals|locals|vars"
    r"|os|sys|ctypes|ctypeslib|builtins|import_module|_.*"
)
_HARMLESS_NAMES = frozenset({"_", "__name__", "__init__", "__future__"})


def is_repeatable(tree: ast.Module) -> bool:
    variables, functions, used, called = (set[str]() for _ in range(4))
    for node in ast.walk(tree):
        names: list[str] = []
        if isinstance(node, ast.Name):
            (variables if isinstance(node.ctx, ast.Store) else used).add(node.id)
        elif isinstance(node, ast.arg):
            variables.add(node.arg)
        elif isinstance(node, ast.FunctionDef):
            functions.add(node.name)
        elif isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            called.add(node.func.id)
        elif isinstance(node, ast.Attribute):
            names = [node.attr]
        elif isinstance(node, ast.ClassDef):
            return False  # Its instances hash by address, which orders a set of them.
        elif isinstance(node, ast.Import | ast.ImportFrom):
            names = [alias.name for alias in node.names]
            modules = [node.module or ""] if isinstance(node, ast.ImportFrom) else names
            if any(module.partition(".")[0] not in _PURE_MODULES for module in modules):
                return False
            names = ".".join(names + modules).split(".")
        if any(map(_is_impure, names)):
            return False
    # Word problems are full of variables such as `total_time`.
    return not any(map(_is_impure, ((used - variables) | called) - functions))


def _is_impure(name: str) -> bool:
    return name not in _HARMLESS_NAMES and _IMPURE_NAME.fullmatch(name) is not None
