"""A row's question and gold answers, found by the usual column names."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from copes.data.example import ReadOptions
from copes.data.rows import (
    UnusableRow,
    folded,
    listed,
    named_cells,
    named_items,
    plain,
    restore_backslashes,
    text_of,
    with_indentation,
)
from copes.utils.latex import last_box
from copes.utils.textfiles import without_surrogates

# In order of preference.
QUESTIONS = ("question", "problem", "query", "prompt", "input", "instruction", "messages")
ANSWERS = (
    *("golden_answers", "final_answer", "answer", "answers", "reward_model.ground_truth"),
    *("ground_truth", "expected_answer", "correct_answer", "gold_answer", "gold", "target"),
)
_SOLUTIONS = ("solution",)
_ALIASES = ("answer_aliases", "aliases")
_SUBJECTS = ("subject", "type", "category", "topic", "data_source")
_INNER_ANSWERS = ("target", "text", "value", "aliases")  # Search-R1, SQuAD and TriviaQA.

_WRAPPING = re.compile(r"\\(?:text|math)[a-z]*|[$*{}()\[\]<>]|[.。]\s*$")
_PLACEHOLDER = re.compile(r"#?n/a|notfound|#(value!|ref!|div/0!|name\?|num!|null!)")
# Each of these is the right answer to some question of fact, and to none of math.
_MATH_PLACEHOLDER = re.compile(
    r"proofs?|prove[dn]?|q\.?e\.?d|\\(blacksquare|qed)|nan|null|tbd|todo|[-?—]+"
    r"|not (found|available)"
    r"|(see|refer to) (the )?(proof|solution|above|below)( above| below)?|omitted"
    r"|(proof|answer) (omitted|required|needed|problem|above|below)|(证明)?(略|见解析)|证明"
)
_PROOF_PLACEHOLDER = re.compile(r"none|unknown|no answer|na|shown|done|\\square")
_ASKS_FOR_A_PROOF = re.compile(r"\b(prove|show that)\b|证明|求证", re.IGNORECASE)


class Columns:
    """The names that each role's column may have, given the task and the `[data]` keys."""

    def __init__(self, task: str, options: ReadOptions) -> None:
        self._task = task
        self.question_names = (options.question_column,) if options.question_column else QUESTIONS
        self.answer_names = (options.answer_column,) if options.answer_column else ANSWERS
        self.solution_names = () if options.answer_column else _SOLUTIONS
        self.alias_names = () if options.answer_column else _ALIASES
        self.subject_names = (options.subject_column,) if options.subject_column else _SUBJECTS
        self.math_names = self.answer_names + self.solution_names if task == "math" else ()
        self.target_names = (options.target,) if options.target else ()
        self._needs_answer = task != "custom" or bool(options.answer_column)
        self._needs_subject = bool(options.subject_column)

    def count_roles(self, header: Sequence[str]) -> int:
        """Count which of the two, a question's column and an answer's, the header names."""
        names = set(map(folded, header))
        roles = (self.question_names, self.answer_names + self.solution_names + self.target_names)
        return sum(not names.isdisjoint(map(folded, role)) for role in roles)

    def subject(self, cells: Mapping[str, Any]) -> str | None:
        found = named_cells(cells, self.subject_names)
        if self._needs_subject and not found:
            raise missing_value("subject", self.subject_names, cells)
        return next(filter(None, map(text_of, found)), None)

    def answers(self, cells: Mapping[str, Any]) -> tuple[str, ...]:
        answers = next(filter(None, map(self.golds, named_cells(cells, self.answer_names))), [])
        for solution in map(text_of, named_cells(cells, self.solution_names)):
            if not answers and solution:
                # Some sets keep the bare answer under this name.
                is_bare = not re.search(r"\n|[a-zA-Z]{2} [a-zA-Z]{2}|\\boxed", solution)
                final = _final_answer(solution) or (solution if is_bare else None)
                if not final and self._needs_answer:
                    raise UnusableRow("its solution has no boxed answer")
                answers = [final] if final else []
        if not answers and self._needs_answer:
            raise missing_value("answer", self.answer_names + self.solution_names, cells)
        return tuple(dict.fromkeys(answers + self.aliases(cells)))

    def aliases(self, cells: Mapping[str, Any]) -> list[str]:
        return self.golds(named_cells(cells, self.alias_names))

    def golds(self, cell: Any) -> list[str]:
        if isinstance(cell, Mapping):
            return [
                gold for inner in named_cells(cell, _INNER_ANSWERS) for gold in self.golds(inner)
            ]
        cell = listed(cell)
        if isinstance(cell, list | tuple):
            return [gold for item in cell for gold in self.golds(item)]
        if self._task == "math" and isinstance(cell, str):
            cell = restore_backslashes(cell)
        text = text_of(cell)
        if self._task != "custom" and (final := _final_answer(text)) is not None:
            text = final
        return [text] if text else []


class MissingColumn(UnusableRow):
    """No column has one of the `names` of a role: the question, the answer or the subject."""

    def __init__(self, role: str, names: Sequence[str], cells: Mapping[str, Any]) -> None:
        self.role, self.names = role, names
        if found := named_items(cells, names):
            cause = f"its {role} column {found[0][0]!r} is in data.ignore_columns or is data.target"
        else:
            wanted = f"column {names[0]!r}" if len(names) == 1 else f"{role} column"
            cause = f"it has no {wanted} among {list(cells)!r:.200}"
        super().__init__(cause, f"set data.{role}_column to the column that holds the {role}")


def missing_value(role: str, names: Sequence[str], cells: Mapping[str, Any]) -> UnusableRow:
    """Return the error for a row that has no question, answer or subject."""
    if named_cells(cells, names):
        return UnusableRow(f"its {role} is empty or is not text")
    return MissingColumn(role, names, cells)


def _final_answer(solution: str) -> str | None:
    """Return the answer that ends a worked solution: GSM8K's last line, or MATH's last box."""
    _, mark, tail = solution.rpartition("####")
    if mark and "\n" not in tail.strip():
        return last_box(tail) or tail.strip()
    return last_box(solution) or ("" if "\\boxed" in solution else None)


def is_placeholder(gold: str, question: str, task: str) -> bool:
    """Tell whether a gold only fills the cell, as "proof" does for a problem that asks for one."""
    bare = _WRAPPING.sub("", gold).strip().casefold()
    if _PLACEHOLDER.fullmatch(bare):
        return True
    if _MATH_PLACEHOLDER.fullmatch(bare):
        return task == "math" or bool(_ASKS_FOR_A_PROOF.search(question))
    return bool(_PROOF_PLACEHOLDER.fullmatch(bare) and _ASKS_FOR_A_PROOF.search(question))


def custom_gold(
    cells: Mapping[str, Any], columns: Columns, is_from_table: bool
) -> tuple[tuple[str, ...], Any]:
    """Return a custom task's answers as they were typed, and its gold if that is not text."""
    for key, cell in named_items(cells, columns.answer_names):
        golds = columns.golds(cell)
        if folded(key).endswith("answers") and listed(cell) is not cell:
            break  # This is how a table holds a list of them.
        if isinstance(cell, str) and cell.strip():
            text = with_indentation(cell) if is_from_table else without_surrogates(cell)
            return tuple(dict.fromkeys([text, *columns.aliases(cells)])), None
        is_whole = isinstance(cell, list) or (isinstance(cell, Mapping) and not golds)
        if is_whole and cell and not folded(key).endswith("answers"):
            answers = tuple(dict.fromkeys(golds + columns.aliases(cells)))
            return answers, None if key == "answer" else plain(cell)  # The row has that one.
        if golds:
            break
    return columns.answers(cells), None


def alternatives(gold: Any) -> list[str]:
    """Return the items of a gold that is a quoted list, such as `["NYC", "New York"]`."""
    items = listed(gold)
    if not isinstance(items, list | tuple):
        return [gold] if isinstance(gold, str) else [text_of(gold)]
    return [each for item in items for each in alternatives(item) if each]
