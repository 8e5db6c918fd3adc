"""What a server loads before it forks. A fork costs in proportion, so there are three servers."""

import importlib
import sys
from contextlib import suppress

_STANDARD = ("collections", "decimal", "fractions", "functools", "itertools", "math")
_SYMBOLIC = (*_STANDARD, "statistics", "numpy", "numpy.random", "mpmath", "sympy", "sympy.abc")
_SCIPY = ("integrate", "linalg", "optimize", "special", "stats")
_MODULES = {
    "standard": _STANDARD,
    "symbolic": _SYMBOLIC,
    "scientific": (*_SYMBOLIC, *(f"scipy.{name}" for name in _SCIPY)),
}
KINDS = tuple(_MODULES)


def kind_for(code: str) -> str:
    """Guess which server suits a program. Only speed depends on it, as each can import anything."""
    if "scipy" in code:
        return "scientific"
    return "symbolic" if "sympy" in code or "numpy" in code or "mpmath" in code else "standard"


def load(kind: str) -> None:
    for module in _MODULES[kind]:
        with suppress(ImportError):  # A program that needs it gets the error.
            importlib.import_module(module)
    if sympy := sys.modules.get("sympy"):
        # SymPy imports much of itself, and builds its tables, on first use.
        x, y = sympy.symbols("x y")
        str(sympy.solve([x**2 - 2, x + y - 1]) + sympy.solve(x**2 - x - 1))
        str(sympy.simplify(sympy.integrate(x * sympy.sin(x), x) / sympy.sqrt(8)).evalf())
        # This table of integrals takes as long to build as several programs take to run.
        str(sympy.integrate(sympy.exp(-(x**2)), (x, 0, sympy.oo)))
        str([sympy.solveset(x**2 - 4, x, sympy.Reals), sympy.nsolve(sympy.cos(x) - x, 1)])


def reseed() -> None:
    """Reseed the libraries' generators, which every fork inherits. Python's own reseeds itself."""
    for name in ("numpy.random", "sympy.core.random"):
        if module := sys.modules.get(name):
            module.seed()
