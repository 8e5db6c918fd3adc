import csv
import gzip
import io
import json

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

from copes.data import ReadOptions, json_files, read_examples
from copes.errors import UserError

ROWS = [
    {"question": 'Who said "é; a, b"?\nSay it.', "answer": "007"},
    {"question": "Half?", "answer": "1/2"},
    {"question": "Which interval?", "answer": "[1, 2]"},
]
EXPECTED = [(row["question"], (row["answer"],)) for row in ROWS]
COLUMNS = {name: [row[name] for row in ROWS] for name in ROWS[0]}


def table(delimiter=",", header=("question", "answer")):
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, lineterminator="\n")
    writer.writerows([header, *(row.values() for row in ROWS)])
    return text.getvalue()


def pairs(examples):
    return [(example.question, example.answers) for example in examples]


@pytest.fixture
def read(tmp_path):
    def read(content, task="math", name="data", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_examples(tmp_path / name, task, ReadOptions(**options))

    return read


FORMS = {
    "csv": table(),
    "tsv": table("\t"),
    "semicolons": "sep=;\n" + table(";"),
    "title": "Questions, and answers\n,\n\n" + table(header=(" Question", "ANSWER ")) + ",\n\n",
    "lines": "\n\n".join(map(json.dumps, ROWS)),
    "array": json.dumps(ROWS),
    "indented array": json.dumps(ROWS, indent=2),
    "indented objects": "\n".join(json.dumps(row, indent=2) for row in ROWS),
    "under a key": json.dumps({"version": 1, "data": ROWS}, indent=1),
    "by column": json.dumps(COLUMNS),
    "by id": json.dumps({f"q{index}": row for index, row in enumerate(ROWS)}),
    "pandas": json.dumps({name: dict(enumerate(cells)) for name, cells in COLUMNS.items()}),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_examples(read, form):
    windows = FORMS[form].replace("\n", "\r\n").encode("utf-16")
    assert pairs(read(FORMS[form])) == EXPECTED
    assert pairs(read(windows, encoding="utf-16")) == EXPECTED
    assert pairs(read(gzip.compress(FORMS[form].encode("utf-8-sig")), name="a.gz")) == EXPECTED


@given(st.integers(1, 40), st.sampled_from([None, 1]))
def test_an_array_may_be_cut_into_chunks_anywhere(size, indent):
    rows = [{"a": "é\\𝛑" * 9, "b": [True, None, -125]}] * 3
    text = json.dumps(rows, indent=indent)
    chunks = [text[start : start + size] for start in range(0, len(text), size)]
    assert [row.cells for row in json_files.document_rows(chunks, "")] == rows


def test_parquet_in_verls_form(tmp_path):
    rows = [
        {
            "prompt": [{"role": "system", "content": "Hi"}, {"role": "user", "content": question}],
            "reward_model": {"ground_truth": answer},
        }
        for question, (answer,) in EXPECTED
    ]
    path = tmp_path / "a.parquet"
    pq.write_table(pa.Table.from_pylist(rows), path)
    assert pairs(read_examples(path, "math")) == EXPECTED
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(UserError, match="cut short"):
        read_examples(path, "math")


def test_maths_folder_tree_is_read_one_split_at_a_time(tmp_path):
    for name in ("train/algebra/1.json", "train/geometry/2.json", "test/algebra/3.json"):
        (tmp_path / name).parent.mkdir(parents=True)
        row = {"problem": name, "type": name.split("/")[1], "solution": "So $\\boxed{\\frac12}$."}
        (tmp_path / name).write_text(json.dumps(row, indent=4))
    examples = read_examples(tmp_path / "train", "math")
    assert [(each.subject, *each.answers) for each in examples] == [
        ("algebra", "\\frac12"),
        ("geometry", "\\frac12"),
    ]
    with pytest.raises(UserError, match="splits test, train"):
        read_examples(tmp_path, "math")


@pytest.mark.slow
def test_a_data_set_is_loaded_by_the_datasets_library(tmp_path, monkeypatch):
    datasets = pytest.importorskip("datasets")
    monkeypatch.setattr(datasets.config, "HF_HUB_OFFLINE", True)
    monkeypatch.setattr(datasets.config, "HF_DATASETS_CACHE", tmp_path / "cache")
    (folder := tmp_path / "set").mkdir()
    pq.write_table(pa.Table.from_pylist(ROWS), folder / "train.parquet")
    pq.write_table(pa.Table.from_pylist(ROWS[:1]), folder / "test.parquet")
    assert pairs(read_examples(f"hf:{folder}", "math")) == EXPECTED
    assert pairs(read_examples(f"hf:{folder}:default:test", "math")) == EXPECTED[:1]
    with pytest.raises(UserError, match="no split dev"):
        read_examples(f"hf:{folder}:dev", "math")


@pytest.mark.parametrize(
    ("task", "cells", "answers"),
    [
        ("math", '"answer": 2.50', ("2.50",)),
        ("math", '"answer": 0', ("0",)),
        ("math", r'"answer": "3 + 4\n#### 1,000"', ("1,000",)),
        ("math", r'"answer": "\frac{1}{2}"', (r"\frac{1}{2}",)),
        ("math", r'"answer": null, "solution": "$\\boxed 2$"', ("2",)),
        ("math", '"solution": "34"', ("34",)),
        ("qa", '"answer": "a", "answer_aliases": ["b", "a"]', ("a", "b")),
        ("qa", "\"Golden Answers\": \"['a' 'b']\"", ("a", "b")),
        ("qa", '"answers": {"text": ["a"], "answer_start": [4]}', ("a",)),
        ("qa", '"reward_model": {"ground_truth": {"target": ["a", "b"]}}', ("a", "b")),
        ("qa", '"answer": "None"', ("None",)),
        ("custom", '"size": 1', ()),
    ],
)
def test_gold_answers_are_found_and_stay_as_typed(read, task, cells, answers):
    assert pairs(read(f'{{"question": "q", {cells}}}', task)) == [("q", answers)]


def test_only_a_custom_task_keeps_the_row(read):
    line = '{"question": "q", "answer": 1, "weights": [0.5]}'
    assert read(line, "custom")[0].row == json.loads(line)
    assert read(line, "qa")[0].row == {}


def test_options_name_what_is_unusual(read):
    content = "Frage~Lösung\nWie?~Öl\n".encode("cp1252")
    with pytest.raises(UserError, match=r"line 1 is not UTF-8.*set data\.encoding"):
        read(content)
    with pytest.raises(UserError, match=r"set data\.question_column"):
        read(content, encoding="cp1252", delimiter="~")
    names = {"question_column": "frage", "answer_column": "Lösung"}
    assert pairs(read(content, encoding="cp1252", delimiter="~", **names)) == [("Wie?", ("Öl",))]


@pytest.mark.parametrize(
    ("content", "lines"),
    [
        ('question,answer\n"a\nb",1\nc,\nd,1,000\n\n,2\n', [4, 5, 7]),
        ('{"question": \n[1]\n{"question": "a", "answer": 1}\n{"question": "b"}', [1, 2, 4]),
        ('[\n{"question": "a", "answer": 1},\n7,\n{"answer": 1},\n{"problem": " "}]', [3, 4, 5]),
    ],
    ids=["csv", "lines", "array"],
)
def test_unusable_rows_are_counted_and_placed(read, warnings_logged, content, lines):
    assert len(read(content)) == 1
    *each, total = warnings_logged()
    assert [int(message.split(" line ")[1].split()[0]) for message in each] == lines
    assert total.endswith("3 of 4 rows are unusable")


def test_every_unusable_row_is_placed_however_many(warnings_logged):
    read_examples([ROWS[0], *[{"question": "q"}] * 50], "qa")
    assert "row 51" in warnings_logged()[-2]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "no rows"),
        ("question,answer\n", "no rows"),
        ("question,answer,Answer\nq,1,2", "two columns"),
        ('question,answer\n"open,1\nq,2', "line 2 has a quoted cell"),
        (json.dumps(ROWS, indent=0)[:-30], "line 11 is not JSON"),
        (json.dumps(ROWS)[:-1], "cut short"),
        ('{"question": ' + "[" * 65 + "]" * 65 + "}", "64 levels"),
        ("[" * 10**6, "64 levels"),
        ('[\n{"question": "' + "x" * 2**24 + '"}]', "line 2 has a row over the limit"),
    ],
    ids=lambda value: value[:20],
)
def test_a_file_that_cannot_be_read_names_the_cause(read, content, cause):
    with pytest.raises(UserError, match=cause):
        read(content)


def test_a_mistyped_path_is_not_looked_up_on_the_hub():
    with pytest.raises(UserError, match="does not exist"):
        read_examples("absent/train.jsonl", "math")


def test_a_possible_decimal_comma_is_refused_where_it_would_be_graded_as_a_list(read):
    with pytest.raises(UserError, match="line 2 has the answer 2,5"):
        read("question;answer\nq;2,5\n")
    assert pairs(read("question;answer;id\nq;2, 5;1,5\n")) == [("q", ("2, 5",))]
    assert pairs(read("question;answer\nq;2,5\n", "qa")) == [("q", ("2,5",))]


def test_the_row_limit_holds_for_rows_from_python():
    with pytest.raises(UserError, match="row 1 has a row over the limit"):
        read_examples([{"question": "x" * 2**24, "answer": "1"}], "qa")
