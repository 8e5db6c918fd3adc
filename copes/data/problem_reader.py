"""Reads rows as whole problems, with every turn, story and choice, and warns of what it drops."""

import json
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from copes.chat.template import Message, Turn
from copes.data.chats import (
    CHAT_COLUMNS,
    SYSTEM_ROLES,
    extra_of,
    history_of,
    is_chat,
    tools_of,
    turns_by_column,
    turns_of,
    unnested,
)
from copes.data.choices import FORMS, GOLD_COLUMNS, Choices, choices_of, likeliest_forms
from copes.data.columns import (
    ANSWERS,
    Columns,
    MissingColumn,
    custom_gold,
    is_placeholder,
    missing_value,
)
from copes.data.example import WHOLE_ROWS, Example, ReadOptions, Structure
from copes.data.fields import (
    QUESTION,
    field_names,
    is_answer_name,
    join_parts,
    story_parts,
    unshown_columns,
)
from copes.data.rows import (
    MAX_ROW,
    Row,
    UnusableRow,
    as_json,
    folded,
    named_items,
    plain,
    restore_backslashes,
    text_of,
    too_long,
    with_class_names,
    with_indentation,
)
from copes.data.targets import is_learned, split_chat, target_messages
from copes.errors import UserError
from copes.utils.textfiles import without_surrogates

# What a spreadsheet adds below its rows, and a chat or a README around them.
_NOT_A_QUESTION = re.compile(r"(grand |sub)?totals?:?|```\w*", re.IGNORECASE)

# How the text of a chat template begins.
_RENDERED = re.compile(
    r"<[|｜][^<>\n]{1,40}>|<(s|bos|start_of_turn|seed:bos)>|\[(INST|gMASK|SYSTEM_PROMPT)\]"
)
_TOOL_COLUMNS = ("tools", "functions", "function")

Cells = Mapping[str, Any]


class Question(NamedTuple):
    """A row's question and, if its column holds a chat, the turns around it."""

    column: str = ""
    text: str = ""
    earlier: Sequence[Turn] = ()
    later: Sequence[Turn] = ()


@dataclass(frozen=True)
class Draft:
    """A problem that still depends on the other rows: for its gold's form, and its empty fields."""

    example: Example
    choices: Choices | None = None
    has_index: bool = False
    """Whether the gold's type or its column's name says that it is an index."""


class ProblemReader:
    """Reads one source: `draft` for each row, then `settle` once, then `example` for each draft."""

    def __init__(self, task: str, options: ReadOptions, prompt: str) -> None:
        self._is_whole_row = task == WHOLE_ROWS
        self._copies: Counter[str] = Counter()
        task = "custom" if self._is_whole_row else task
        self.columns = Columns(task, options)
        self.warnings: dict[str, None] = {}
        self.joined: dict[str, None] = {}
        """The columns that became part of the problem."""
        self._task = task
        self._options = options
        self._ignored = set(map(folded, options.ignore_columns))
        self._shows_question = QUESTION in prompt
        self._field_names = field_names(prompt)
        self._found_fields: dict[str, None] = {}
        self._unshown: dict[str, None] = {}
        self._gold_form: str | None = options.choice_gold
        extra = () if options.question_column else (*CHAT_COLUMNS, "question.stem")
        self._questions = (*self.columns.question_names, *extra)
        if self._is_whole_row and not options.question_column:
            self._questions = ("prompt", *self._questions)  # It is the one that TRL shows.
        self._guesses_question = not (options.question_column or self._is_whole_row)

    def draft(self, row: Row) -> Draft:
        if row.fault:
            raise UnusableRow(row.fault)
        named = with_class_names(row.cells, row.features)
        kept = {key: cell for key, cell in named.items() if folded(key) not in self._ignored}
        cells, target = self._without_target(kept, named)
        try:
            draft = (
                self._whole_row(row, cells)
                if self._is_whole_row
                else self._draft(row, named, cells)
            )
        except MissingColumn as missing:
            # `cells` may have columns that were made from the target, which the user never saw.
            raise MissingColumn(missing.role, missing.names, row.cells) from None
        example = draft.example
        # Parquet files and rows from Python have passed no limit on a line's length.
        if sum(map(len, (*example.texts, *example.answers))) > MAX_ROW:
            raise too_long(row.place)
        if self._task != "custom":
            example = replace(example, columns=plain(kept))
        if target:
            text = json.dumps(target, ensure_ascii=False, default=str)
            example = replace(example, target=text, place=row.place)
        return replace(draft, example=example)

    def _without_target(self, cells: Cells, row: Cells) -> tuple[Cells, list[Message]]:
        """Return the cells that make the problem, and the turns that the model should write.

        A chat's opening is the question, and its last turn the gold, where no column holds them.
        """
        if not (found := named_items(row, self.columns.target_names)):
            return cells, []
        (key, cell), columns = found[0], self.columns
        chat, is_text = target_messages(cell, row), not is_chat(cell)
        rest = {name: each for name, each in cells.items() if name != key or each is not cell}
        asked = self._question(rest)
        user_turns = bool(asked.text) + sum(role == "user" for role, _ in asked.earlier)
        opening, turns = split_chat(chat, user_turns) if chat else ([], [])
        if opening and not self._is_whole_row and not asked.text:
            rest[self._options.question_column or "messages"] = opening
        elif opening and not self._is_whole_row and opening[0]["role"] in SYSTEM_ROLES:
            rest = {"system": opening[0]["content"]} | rest
        gold_names = columns.answer_names + columns.solution_names
        said = [each["content"] for each in turns if is_learned(each)]
        if is_text and named_items({key: cell}, gold_names):
            rest[key] = row[key]
        elif any(said[-1:]) and not named_items(rest, gold_names):
            rest["target"] = cell if is_text and not isinstance(cell, str) else said[-1]
        # The user's own episodes show the prompt themselves, so only the target tells what it was.
        return rest, chat if self._is_whole_row or not said else turns

    def _draft(self, row: Row, named: Cells, cells: Cells) -> Draft:
        asked, question, earlier, later = self._question(cells)
        choices = choices_of(cells, next(iter(self._gold_item(cells, True)[1]), ""))
        fields, placed = self._fields(named, {asked: question}, choices)
        if not question and (self._shows_question or not any(fields.values())):
            raise missing_value("question", self._questions, cells)
        if row.is_from_table and _NOT_A_QUESTION.fullmatch(question):
            raise UnusableRow(f"{question!r} is not a question")

        taken = {asked, *placed, *dict(named_items(cells, self.columns.answer_names))}
        free = {key: cell for key, cell in cells.items() if key not in taken}
        turns = turns_by_column(free, self._text)
        parts = story_parts(free, asked, self._task, self._text) if self._shows_question else {}
        question = join_parts([*parts.values(), question]) or "\n".join(fields.values())
        used = [*turns, *parts]
        if choices and self._shows_question and placed.isdisjoint(choices.columns):
            used += choices.columns
            question += "" if choices.are_in(question) else f"\n\n{choices}"
        history = history_of([*turns.values(), earlier], "system" not in self._ignored)
        described = named_items(free, _TOOL_COLUMNS)
        tools = {key: found for key, cell in described if (found := tools_of(cell))}
        used += tools

        example = Example(question, (), self.columns.subject(cells), {}, history, fields)
        example = _with_structure(example, cells, asked, later, next(iter(tools.values()), []))
        if self._task == "custom":
            answers, gold = custom_gold(cells, self.columns, row.is_from_table)
            draft = Draft(replace(example, answers=answers, gold=gold, row=plain(row.cells)))
        else:
            draft = self._with_gold(example, cells, choices, is_class=named != row.cells)
        self.joined |= dict.fromkeys(key for key in used if key in named)
        self._note_unshown(cells, {*used, *placed, *[asked] * self._shows_question}, example)
        return draft

    def settle(self, drafts: list[Draft], name: str) -> None:
        """Decide what only all the rows together can, and add the warnings that follow."""
        golds = [(d.choices, gold) for d in drafts if d.choices for gold in d.example.answers[:1]]
        if golds and not self._gold_form:
            are_indexes = all(each.has_index for each in drafts if each.choices)
            self._gold_form, *others = likeliest_forms(golds, are_indexes)
            if others:
                self._warn(
                    f"each gold is taken as {FORMS[self._gold_form]}, but may be "
                    f"{FORMS[others[0]]}: set data.choice_gold to {self._gold_form} or {others[0]}"
                )
        for field in self._field_names:
            if field not in self._found_fields and not is_answer_name(field):
                self._warn(f"agent.prompt has {{{field}}}, which is no column and stays as typed")
        if not self._shows_question and not self._found_fields:
            raise UserError(
                f"agent.prompt has no {QUESTION} and names no column of {name}: "
                "put one where the question goes"
            )
        if keys := list(self._unshown):
            # The user's code may read any column as the gold, so none is singled out for showing.
            advice = (
                "a gold has to stay hidden, and your reward still gets what you list in "
                "data.ignore_columns; only a part of the problem belongs in agent.prompt"
                if self._task == "custom"
                else f"to show a column, put {{{keys[0]}}} in agent.prompt; if it is no part of "
                "the problem, list it in data.ignore_columns"
            )
            self._warn(f"the model is not shown {', '.join(map(repr, keys)):.300}: {advice}")

    def example(self, draft: Draft) -> Example:
        example = draft.example
        if self._found_fields:
            fields = {name: example.fields.get(name, "") for name in self._found_fields}
            example = replace(example, fields=fields)
        if draft.choices and self._gold_form:
            each = [draft.choices.answers(gold, self._gold_form) for gold in example.answers]
            example = replace(example, answers=tuple(dict.fromkeys(a for x in each for a in x)))
            if {*draft.choices.labels, *draft.choices.texts}.isdisjoint(example.answers):
                self._warn("a gold that is none of its row's choices is kept as typed")
        return example

    def _whole_row(self, row: Row, cells: Cells) -> Draft:
        """Join no column to the question, since any of them may be the episode's hidden state."""
        asked, question, earlier, later = self._question(cells)
        fields, _ = self._fields(cells, {asked: question}, None)
        answers, gold = custom_gold(cells, self.columns, row.is_from_table)
        history = history_of([earlier], "system" not in self._ignored)
        whole, subject = plain(row.cells), self.columns.subject(cells)
        text = json.dumps(whole, default=lambda value: type(value).__name__, skipkeys=True)
        self._copies[text] += 1
        key = f"{self._copies[text]} {text}"
        example = Example(question, answers, subject, whole, history, fields, gold, key)
        return Draft(_with_structure(example, cells, asked, later, []))

    def _text(self, cell: Any) -> str:
        if self._is_whole_row and isinstance(cell, str):
            return without_surrogates(cell)  # An observation follows, so the last space matters.
        if isinstance(cell, str) and restore_backslashes(cell) != cell:
            self._warn(
                "a problem has a LaTeX command whose backslash JSON took for an escape: "
                "write \\\\frac for \\frac"
            )
        return with_indentation(cell) if self._task == "custom" else text_of(cell)

    def _question(self, cells: Cells) -> Question:
        found = self._question_among(cells, self._questions)
        if not (self._guesses_question and self._shows_question):
            return found
        if not found.column:
            return self._question_among(cells, ["text"])
        if self._task != "custom" or "prompt" in (folded(found.column), *self._field_names):
            return found
        # A `prompt` is usually made from the question, and adds the user's instructions.
        made = self._question_among(cells, ["prompt"])
        holds_question = found.text.strip() in made.text or is_chat(cells.get(made.column))
        is_other = made._replace(column=found.column) != found
        return made if is_other and (made.earlier or made.later or holds_question) else found

    def _question_among(self, cells: Cells, names: Sequence[str]) -> Question:
        for key, stored in named_items(cells, names):
            cell = unnested(stored)
            turns = turns_of(cell, self._text)
            if not turns and (question := self._text(cell)):
                return Question(key, question)
            last = max((at for at, (role, _) in enumerate(turns) if role == "user"), default=None)
            if last is not None and (turns[last][1] or self._is_whole_row):
                systems = [turn for turn in turns[last:] if turn[0] in SYSTEM_ROLES]
                later = [turn for turn in turns[last + 1 :] if turn[0] not in SYSTEM_ROLES]
                # In any other column, what follows the question is its answer.
                if later and folded(key) != "prompt":
                    self._warn(f"in {key!r}, the turns after the user's last are not shown")
                    later = []
                elif later:  # An opening's last space or line break is part of it.
                    later[-1] = turns_of(cell, _as_typed)[turns.index(later[-1], last)]
                return Question(key, turns[last][1], (*systems, *turns[:last]), tuple(later))
        return Question()

    def _fields(
        self, cells: Cells, known: Mapping[str, str], choices: Choices | None
    ) -> tuple[dict[str, str], set[str]]:
        """Return the text for each name in the prompt, and the columns that the names took."""
        fields, placed = {}, set()
        for name in self._field_names:
            for key, cell in named_items(cells, [name]):
                if is_answer_name(name):
                    self._warn(
                        f"{{{name}}} in agent.prompt stays as typed, or it would give the answer "
                        "away"
                    )
                    continue
                is_whole = cell is cells[key]
                if is_whole and key in known:
                    fields[name] = known[key]
                elif is_whole and choices and choices.columns == (key,):
                    fields[name] = str(choices)
                else:
                    is_nested = isinstance(cell, Mapping | list | tuple)
                    fields[name] = as_json(cell) if is_nested else self._text(cell)
                if self._task != "custom" and key == self._gold_item(cells, False)[0]:
                    self._warn(f"{{{name}}} in agent.prompt shows the model the gold answer")
                placed.add(key)
                self._found_fields[name] = None
        return fields, placed

    def _gold_item(self, cells: Cells, has_choices: bool) -> tuple[str, list[str]]:
        more = GOLD_COLUMNS if has_choices else ()
        names = (*self.columns.answer_names, *(() if self._options.answer_column else more))
        items = ((key, self.columns.golds(cell)) for key, cell in named_items(cells, names))
        return next(((key, golds) for key, golds in items if golds), ("", []))

    def _with_gold(
        self, example: Example, cells: Cells, choices: Choices | None, is_class: bool
    ) -> Draft:
        key, golds = self._gold_item(cells, choices is not None or is_class)
        answers = tuple(dict.fromkeys(golds + self.columns.aliases(cells)))
        answers = answers if golds else self.columns.answers(cells)
        if choices:
            is_number = choices.are_strings and type(cells.get(key)) is int
            has_index = is_number or folded(key).endswith(("index", "idx", "label", "cop"))
            return Draft(replace(example, answers=answers), choices, has_index)
        real = tuple(a for a in answers if not is_placeholder(a, example.question, self._task))
        if not real:
            raise UnusableRow(f"its answer {answers[0]!r:.40} is a placeholder")
        return Draft(replace(example, answers=real))

    def _note_unshown(self, cells: Cells, used: set[str], example: Example) -> None:
        columns = self.columns
        names = (*columns.answer_names, *columns.alias_names, *columns.subject_names)
        known = {key for key, _ in named_items(cells, (*names, *ANSWERS, *GOLD_COLUMNS))}
        known |= used | self._unshown.keys()
        if others := {key: cell for key, cell in cells.items() if key not in known}:
            shown = "\n".join(example.texts if self._shows_question else example.texts[:-1])
            has_story = any(folded(key) == "body" for key in cells)
            keys = unshown_columns(others, shown, self._task == "custom", has_story)
            self._unshown |= dict.fromkeys(keys)

    def _warn(self, message: str) -> None:
        self.warnings[message] = None


def _with_structure(
    example: Example, cells: Cells, asked: str, later: Sequence[Turn], tools: list[dict[str, Any]]
) -> Example:
    """Return the example with the parts of its problem that are more than a role and a text."""
    cell = cells.get(asked)
    is_rendered = folded(asked) == "prompt" and isinstance(cell, str) and _RENDERED.match(cell)
    opens = bool(later) and later[-1][0] == "assistant" and not extra_of(later[-1])
    extras = list(map(extra_of, example.history))
    structure = Structure(
        rendered=str(cell) if is_rendered else "",
        extras=extras if any("tool_calls" in each for each in extras) else [],
        later=[{"role": t[0], "content": t[1]} | extra_of(t) for t in later[: len(later) - opens]],
        opening=later[-1][1] if opens else "",
        tools=tools,
    ).as_json()
    return replace(example, structure=structure)


def _as_typed(cell: Any) -> str:
    return cell if isinstance(cell, str) else text_of(cell)
