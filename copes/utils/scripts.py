"""Takes a function out of a training script without running the script.

A run's config names the file in which a reward was defined. Importing that file would train again
if it calls `copes.train` at its top level, so only the statements that the function needs are run.
"""

import ast
import symtable
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType

from copes.errors import UserError

_ENTRY_POINTS = ("train", "evaluate", "export")
_DEFINITIONS = (ast.FunctionDef, ast.AsyncFunctionDef, ast.ClassDef)
# These change what imports and clients do, though no name shows it.
_SETTING_UP = ("sys.path", "os.environ", "load_dotenv", "dotenv.load_dotenv")


class Script:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._statements = ast.parse(path.read_bytes(), str(path)).body
        self._done: set[ast.stmt] = set()
        self._entry_points = set(_entry_points(self._statements))
        definitions = [each for each in self._statements if isinstance(each, _DEFINITIONS)]
        while (
            callers := {each.name for each in definitions if self._trains(each)}
            - self._entry_points
        ):
            self._entry_points |= callers
        self._imported = {
            name
            for statement in self._statements
            for node in ast.walk(statement)
            if isinstance(node, ast.Import | ast.ImportFrom)
            for name in _bound(node)
        }
        self.training = [
            each
            for each in self._statements
            if not isinstance(each, _DEFINITIONS)
            and not _is_main_guard(each)
            and self._trains(each)
        ]
        """The statements that would train, evaluate or export on import."""

    def define(self, name: str, module: ModuleType) -> None:
        """Run in `module` what is needed to define `name`, as it stood when the script trained."""
        earlier = self._statements[: self._statements.index(self.training[-1]) + 1]
        chosen = {each for each in earlier if _sets_up(each) and each not in self.training}
        names = {name}
        while True:
            names |= {used for statement in chosen for used in _used(statement)}
            more = {each for each in earlier if each not in chosen and self._makes(each, names)}
            if not more:
                break
            chosen |= more
        if entangled := [each for each in self.training if each in chosen]:
            raise UserError(
                f"{name} cannot be loaded from {self._path} without running line "
                f"{entangled[0].lineno}, which trains: move it to the top level of a file of its "
                "own, or pass it to copes.evaluate"
            )
        body = [each for each in earlier if each in chosen - self._done or _is_future(each)]
        exec(
            compile(ast.Module(body, []), str(self._path), "exec", dont_inherit=True), vars(module)
        )
        self._done |= chosen

    def _trains(self, statement: ast.stmt) -> bool:
        calls = (node.func for node in ast.walk(statement) if isinstance(node, ast.Call))
        return any(ast.unparse(function) in self._entry_points for function in calls)

    def _makes(self, statement: ast.stmt, names: set[str]) -> bool:
        """Return whether the statement binds one of the names, or may change its value in place."""
        if _is_main_guard(statement):
            return False
        if not names.isdisjoint(_bound(statement)):
            return True
        if statement in self.training or isinstance(statement, _DEFINITIONS):
            return False
        helpers = {each.name: each for each in self._statements if isinstance(each, _DEFINITIONS)}
        for node in ast.walk(statement):
            if isinstance(node, ast.Attribute | ast.Subscript) and isinstance(node.ctx, ast.Store):
                changed = {_root(node)}
            elif isinstance(node, ast.Expr) and isinstance(node.value, ast.Call):
                called = node.value.func
                if isinstance(called, ast.Attribute):  # Such as `table.update(...)`.
                    changed = {_root(called)} - self._imported
                else:  # Such as `load_table()`, which fills a global.
                    helper = helpers.get(_root(called))
                    changed = _used(helper) - self._imported - helpers.keys() if helper else set()
            else:
                continue
            if not names.isdisjoint(changed):
                return True
        return False


def _entry_points(statements: list[ast.stmt]) -> Iterator[str]:
    """Yield the expressions by which the script can call CoPES, such as `copes.train`."""
    for node in (node for statement in statements for node in ast.walk(statement)):
        if isinstance(node, ast.Import):
            for package in (
                each.asname or "copes" for each in node.names if each.name.split(".")[0] == "copes"
            ):
                yield from (f"{package}.{name}" for name in _ENTRY_POINTS)
        elif isinstance(node, ast.ImportFrom) and node.module == "copes":
            for each in node.names:
                if each.name == "*":
                    yield from _ENTRY_POINTS
                elif each.name in _ENTRY_POINTS:
                    yield each.asname or each.name


def _is_main_guard(statement: ast.stmt) -> bool:
    return isinstance(statement, ast.If) and "'__main__'" in ast.unparse(statement.test)


def _is_future(statement: ast.stmt) -> bool:
    return isinstance(statement, ast.ImportFrom) and statement.module == "__future__"


def _sets_up(statement: ast.stmt) -> bool:
    is_star = isinstance(statement, ast.ImportFrom) and statement.names[0].name == "*"
    return is_star or ast.unparse(statement).startswith(_SETTING_UP)


def _root(node: ast.expr) -> str:
    while isinstance(node, ast.Attribute | ast.Subscript):
        node = node.value
    return node.id if isinstance(node, ast.Name) else ""


def _table(statement: ast.stmt) -> symtable.SymbolTable:
    return symtable.symtable(ast.unparse(statement), "<statement>", "exec")


def _bound(statement: ast.stmt) -> set[str]:
    symbols = _table(statement).get_symbols()
    return {each.get_name() for each in symbols if each.is_assigned() or each.is_imported()}


def _used(statement: ast.stmt) -> set[str]:
    """Return the global names that the statement reads, now or when its functions are called."""
    names, tables = set(), [_table(statement)]
    while tables:
        table = tables.pop()
        tables += table.get_children()
        symbols = (each for each in table.get_symbols() if each.is_global())
        names |= {
            each.get_name() for each in symbols if each.is_referenced() or each.is_declared_global()
        }
    return names
