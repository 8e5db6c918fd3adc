"""Loads the definitions of a training script that has no main guard, without training again.

A run's config names the file in which a reward was defined, and `copes eval` loads it from there.
Only imports, definitions and assignments may precede the script's calls to CoPES. Any other
statement could delete a folder if it were run, or change a reward if it were skipped.
"""

import ast
from collections.abc import Collection, Sequence
from pathlib import Path

from copes.errors import UserError

ADD_MAIN_GUARD = (
    'put the calls to CoPES under `if __name__ == "__main__":`, with anything else that an import '
    "should not run"
)

_ENTRY_POINTS = ("train", "evaluate", "export")
_DEFINITIONS = (ast.FunctionDef, ast.AsyncFunctionDef, ast.ClassDef)
_SETUP = (*_DEFINITIONS, ast.Import, ast.ImportFrom, ast.Assign, ast.AnnAssign, ast.AugAssign)


def has_unguarded_call(script: ast.Module) -> bool:
    """Return whether importing the script would train, evaluate or export."""
    return bool(_unguarded_calls(script.body, _ENTRY_POINTS))


def setup_of(script: ast.Module, path: Path) -> ast.Module:
    """Return the statements above the script's first unguarded call to CoPES."""
    body, calls = script.body, _unguarded_calls(script.body, _ENTRY_POINTS)
    setup = body[: calls[0]]
    obstacles = [each for each in setup if not _is_setup(each)]
    # Nothing up to the last training may change a value, as a loop's variable does.
    for at in range(calls[0], max(_unguarded_calls(body, ["train"]), default=calls[0]) + 1):
        if at not in calls or not isinstance(body[at], ast.Expr | ast.Assign | ast.AnnAssign):
            obstacles.append(body[at])
    if obstacles:
        raise UserError(
            f"{path} has no main guard, so its functions cannot be loaded without running line "
            f"{obstacles[0].lineno} again: {ADD_MAIN_GUARD}"
        )
    return ast.Module(setup, [])


def _is_setup(statement: ast.stmt) -> bool:
    is_docstring = isinstance(statement, ast.Expr) and isinstance(statement.value, ast.Constant)
    return is_docstring or isinstance(statement, _SETUP)


def _unguarded_calls(body: Sequence[ast.stmt], entry_points: Collection[str]) -> list[int]:
    """Return the places of the statements that call an entry point, directly or by a function."""
    names = {f"copes.{name}" for name in entry_points}
    for node in (node for statement in body for node in ast.walk(statement)):
        if isinstance(node, ast.Import):
            aliases = [each.asname for each in node.names if each.name == "copes" and each.asname]
            names |= {f"{alias}.{name}" for alias in aliases for name in entry_points}
        elif isinstance(node, ast.ImportFrom) and node.module == "copes":
            names |= {each.asname or each.name for each in node.names if each.name in entry_points}
            names |= set(entry_points) if node.names[0].name == "*" else set()

    def calls(statement: ast.stmt) -> bool:
        called = (node.func for node in ast.walk(statement) if isinstance(node, ast.Call))
        return not names.isdisjoint(map(ast.unparse, called))

    definitions = [each for each in body if isinstance(each, _DEFINITIONS)]
    while callers := {each.name for each in definitions if calls(each)} - names:
        names |= callers
    return [
        at
        for at, each in enumerate(body)
        if each not in definitions and not _is_main_guard(each) and calls(each)
    ]


def _is_main_guard(statement: ast.stmt) -> bool:
    return isinstance(statement, ast.If) and "'__main__'" in ast.unparse(statement.test)
