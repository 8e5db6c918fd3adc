"""Runs one program as a notebook runs a cell, in a process that is already confined."""

import ast
import linecache
import re
import sys
import textwrap
import traceback
import types
from contextlib import suppress

_FILE = "<program>"
_FRAMES_SHOWN = 3
_MESSAGE_LENGTH = 1000
_FENCED = re.compile(r"```[ \t]*(?:python3?|py)?[ \t]*\r?\n(.*)```", re.DOTALL | re.IGNORECASE)


def parse(code: str) -> ast.Module:
    """Forgives a Markdown fence, an indented block, and a space after the opening tag."""
    if fenced := _FENCED.fullmatch(code.strip()):
        code = fenced[1]
    if "\n" not in code:
        code = code.strip()
    try:
        return _parse(code)
    except IndentationError:
        with suppress(IndentationError):
            return _parse(textwrap.dedent(code))
        return _parse(code.strip())


def _parse(code: str) -> ast.Module:
    linecache.cache[_FILE] = (len(code), None, [f"{line}\n" for line in code.split("\n")], _FILE)
    return ast.parse(code, _FILE)


def execute(tree: ast.Module) -> bool:
    """Run the program, print a last bare expression's value, and return whether it ended well."""
    main = sys.modules["__main__"] = types.ModuleType("__main__")
    last = tree.body[-1] if tree.body else None
    try:
        if isinstance(last, ast.Expr):
            tree.body.pop()
        exec(compile(tree, _FILE, "exec"), vars(main))
        if isinstance(last, ast.Expr):
            value = eval(compile(ast.Expression(last.value), _FILE, "eval"), vars(main))
            if value is not None:
                print(value)
        if threading := sys.modules.get("threading"):
            threading._shutdown()  # Waits for the program's threads, as the interpreter would.
    except SystemExit as error:
        if error.code not in (None, 0):
            report(error)
            return False
    except BaseException as error:
        report(error)
        return False
    return True


def report(error: BaseException) -> None:
    """Report an error with the program's own last frames. A library's would only spend context."""
    places = [
        (frame.f_code.co_name, line)
        for frame, line in traceback.walk_tb(error.__traceback__)
        if frame.f_code.co_filename == _FILE
    ]
    traceback.clear_frames(error.__traceback__)
    text = "Traceback (most recent call last):\n" if places else ""
    for function, line in places[-_FRAMES_SHOWN:]:
        source = linecache.getline(_FILE, line or 0).strip()
        text += f'  File "{_FILE}", line {line}, in {function}\n    {source:.200}\n'
    text += "".join(part[:_MESSAGE_LENGTH] for part in traceback.format_exception_only(error))
    flush()
    with open(2, "w", encoding="utf-8", errors="replace", closefd=False) as stream:
        stream.write(text)


def flush() -> None:
    for stream in (sys.stdout, sys.__stdout__, sys.__stderr__):
        with suppress(Exception):  # The program may have closed or replaced it.
            stream.flush()  # type: ignore[union-attr]
