"""Countdown: reach a target from given numbers, using each once."""

import ast
import operator
from fractions import Fraction

from copes.tools import InvalidCall

OPERATORS = {ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul}
OPERATORS[ast.Div] = operator.truediv


def calculate(expression: str) -> str:
    """The value of an expression of whole numbers, + - * / and brackets."""
    if (worked := work_out(expression)) is None:
        raise InvalidCall("write only whole numbers, + - * / and brackets")
    return str(worked[0])


def reward(extracted: str, numbers: list[int], target: int) -> dict[str, float]:
    """Partial credit gives the search a slope to climb before any answer is right."""
    if (worked := work_out(extracted)) is None:
        return {"reward": 0.0, "score": 0.0}
    value, used = worked
    uses_each_once = sorted(used) == sorted(numbers)
    solved = uses_each_once and value == target
    return {"reward": 0.1 + 0.2 * uses_each_once + 0.7 * solved, "score": solved}


def work_out(expression: str) -> tuple[Fraction, list[int]] | None:
    """The value and the numbers used. A model's text is parsed, never run."""

    def walk(node: ast.expr) -> tuple[Fraction, list[int]]:
        if isinstance(node, ast.Constant) and type(node.value) is int:
            return Fraction(node.value), [node.value]
        if isinstance(node, ast.BinOp) and type(node.op) in OPERATORS:
            (left, first), (right, second) = walk(node.left), walk(node.right)
            return OPERATORS[type(node.op)](left, right), first + second
        raise ValueError

    try:
        return (
            walk(ast.parse(expression.strip(), mode="eval").body) if len(expression) < 200 else None
        )
    except (SyntaxError, ValueError, ZeroDivisionError):
        return None
