"""Delimited tables and workbooks give the rows that their author sees, or name the line."""

import csv
import datetime
import io
import random

import openpyxl
import pytest

from copes.data import read_examples, tables
from copes.data.columns import Columns
from copes.data.example import ReadOptions
from copes.errors import UserError

KNOWN = Columns("qa", ReadOptions()).count_roles


def read(text):
    return [dict(row.cells) for row in tables.table_rows([text], "a", None, KNOWN)]


def pairs(text):
    return [(row.get("question"), row.get("answer")) for row in read(text)]


@pytest.mark.parametrize(
    "rows",
    [
        [('"Help!" is by whom?', "The Beatles")],
        [("Which word?", '"yes"'), ("Other?", "no")],
        [('"To be, or not"', "Hamlet"), ("Who, then?", "x"), ("Else?", "y")],
        [('"Open', "x"), ("Middle?", "y"), ("Last?", 'shut"')],
        [("First?", '"open'), ('6 ft 2"', "y")],
        [('"Open', "x"), ('6 ft 2"', "y"), ('Say "hi" twice', '"hi"')],
    ],
)
def test_a_tsv_without_quoting_keeps_its_quotation_marks(rows):
    assert pairs("".join(f"{a}\t{b}\n" for a, b in [("question", "answer"), *rows])) == rows


def test_lines_that_may_be_one_row_or_several_are_named():
    with pytest.raises(UserError, match="line 2 opens a quotation that ends on line 4"):
        read('question\tanswer\n"Open\tx\nMiddle?\ty\n6 ft 2"\tz\n')


def test_excel_quotes_a_tsvs_commas():
    assert pairs('question\tanswer\n"One, two?"\tx\nq\ty\n') == [("One, two?", "x"), ("q", "y")]


@pytest.mark.parametrize("quoting", [csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
def test_a_quoted_tsv_is_read_as_it_was_written(quoting):
    luck, pieces = random.Random(0), ["a b", '"', ",", "\n", "\n\t", '"q"', "7"]
    for _ in range(500):
        cells = ["".join(luck.choices(pieces, k=luck.randint(1, 3))) + "." for _ in range(6)]
        rows = list(zip(cells[:3], cells[3:], strict=True))
        writer = csv.writer(
            text := io.StringIO(), "excel-tab", quoting=quoting, lineterminator="\n"
        )
        writer.writerows([("question", "answer"), *rows])
        assert pairs(text.getvalue()) == rows


@pytest.mark.parametrize(
    "second",
    [
        "question,answer\nSix?,6",
        "answer,question\n6,Six?",
        '\n\ufeff"answer","question"\n6,Six?',
        "id,answer,question\n1,6,Six?",
        "answer;question\n6;Six?",
        "answer\tquestion\n6\tSix?",
    ],
)
def test_each_of_joined_tables_has_its_own_header(second):
    assert pairs(f"question,answer\nFour?,4\n{second}\n") == [("Four?", "4"), ("Six?", "6")]


def test_a_joined_table_may_have_other_names():
    rows = read("question,answer\nFour?,4\nSolution,Problem\n6,Six?\n")
    assert rows[1] == {"Solution": "6", "Problem": "Six?"}


def test_a_header_that_was_joined_to_the_last_row_is_named():
    with pytest.raises(UserError, match="line 2 runs on into a header"):
        read("question,answer\nFour?,4answer,question\n6,Six?\n")


def test_a_row_that_holds_a_columns_name_is_no_header():
    text = 'question,A,answer\nWhich means issue?,problem,solution\n"a\nanswer,A,question\n",b,c\n'
    assert [answer for _, answer in pairs(text)] == ["solution", "c"]


def test_columns_of_one_name_are_all_kept():
    assert list(read("question,note,note\nq,a,b\n")[0].values()) == ["q", "a", "b"]


@pytest.mark.parametrize("limit", ["MAX_CHARACTERS", "MAX_LINES"])
def test_an_endless_table_is_refused(monkeypatch, limit):
    monkeypatch.setattr(tables, limit, 1000)
    with pytest.raises(UserError, match="over a table's limit"):
        list(tables.table_rows(iter(lambda: "question,answer\n", None), "a", None, KNOWN))


DAY = datetime.datetime(2020, 2, 3, 14, 5, 9)
SHOWN = [
    (2134, "00000", "02134"),
    (21340012, "00000\\-0000", "02134-0012"),
    (12345678, "000-00-0000", "012-34-5678"),
    (5551234, "[<=9999999]###\\-####;\\(###\\)\\ ###\\-####", "555-1234"),
    (2025551234, "[<=9999999]###\\-####;\\(###\\)\\ ###\\-####", "(202) 555-1234"),
    (7, '"ID-"000', "ID-007"),
    (-7, "000", "-007"),
    (2.5, "0.00", "2.50"),
    (2.675, "0.00", "2.68"),
    (0.5, "#.0#", ".5"),
    (1234567, "#,##0", "1,234,567"),
    (-1234.5, '"$"#,##0.00_);[Red]\\("$"#,##0.00\\)', "($1,234.50)"),
    (12, "#,##0.00\\ [$€-407]", "12.00 €"),
    (0.125, "0.0%", "12.5%"),
    (1.5, "# ?/?", "1 1/2"),
    (1 / 3, "# ??/??", "1/3"),
    (12300, "0.00E+00", "1.23E+04"),
    (3, 'General" kg"', "3 kg"),
    (-3, "@", "-3"),
    (0, "General", "0"),
    (True, "General", "TRUE"),
    (DAY, "mmm-yy", "Feb-20"),
    (DAY, "dddd, d mmmm yyyy h:mm AM/PM", "Monday, 3 February 2020 2:05 PM"),
    (DAY.date(), "mm-dd-yy", "2020-02-03"),
    (DAY.time(), "h:mm", "14:05"),
    (datetime.timedelta(hours=26, minutes=3), "[h]:mm", "26:03"),
]


def workbook(path, cells):
    book = openpyxl.Workbook()
    book.active.append(["question", "answer"])
    for number, (value, code, *_) in enumerate(cells, 2):
        book.active.append([f"Row {number}?", value])
        book.active.cell(number, 2).number_format = code
    book.save(path)
    return path


def test_a_workbooks_cell_is_the_text_that_it_shows(tmp_path, warnings_logged):
    examples = read_examples(workbook(tmp_path / "a.xlsx", SHOWN), "qa")
    assert [each.answers[0] for each in examples] == [text for *_, text in SHOWN]
    (warning,) = warnings_logged()
    assert "cell B10 holds 2.675 and is read as it is shown, 2.68" in warning


def test_a_format_that_cannot_be_applied_names_its_cell(tmp_path):
    with pytest.raises(UserError, match="cell B2 has the number format"):
        read_examples(workbook(tmp_path / "a.xlsx", [(12345, "##0.0E+0")]), "qa")


def test_a_sheet_of_notes_is_passed_over(tmp_path):
    book = openpyxl.load_workbook(path := workbook(tmp_path / "a.xlsx", [(7, "General")]))
    book.create_sheet("Notes", 0).append(["Exported in May"])
    book.save(path)
    assert [each.answers for each in read_examples(path, "qa")] == [("7",)]


def test_a_merged_cell_belongs_to_each_of_its_rows(tmp_path):
    book = openpyxl.load_workbook(
        path := workbook(tmp_path / "a.xlsx", [(7, "0")] * 2 + [(8, "0")])
    )
    book.active.merge_cells("B2:B3")
    book.save(path)
    assert [each.answers[0] for each in read_examples(tmp_path, "qa")] == ["7", "7", "8"]


def test_a_formula_without_a_value_names_its_cell(tmp_path):
    with pytest.raises(UserError, match="cell B3 has a formula"):
        read_examples(workbook(tmp_path / "a.xlsx", [(7, "0"), ("=B2+1", "0")]), "qa")
