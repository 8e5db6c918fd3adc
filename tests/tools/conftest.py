import json

import pytest

from copes.tools import PythonSandbox

PASSAGES = [
    ("Ada Lovelace", "Ada Lovelace wrote the first program for the Analytical Engine."),
    ("Zürich", "Zürich is the largest city in Switzerland, at the end of a lake."),
    ("Hamlet", "To be or not to be is a speech in a play by Shakespeare."),
    ("Octopus", "An octopus is a mollusc with eight arms that lives in the sea."),
    ("Volcano", "A volcano lets lava and ash out of the crust of a planet."),
]


@pytest.fixture(scope="module")
def sandbox():
    with PythonSandbox(timeout=20, memory_mb=256, disk_mb=4, workers=8) as sandbox:
        yield sandbox


@pytest.fixture
def passages():
    return PASSAGES


@pytest.fixture
def corpus(tmp_path):
    rows = [
        {"id": str(100 - row), "contents": f'"{title}"\n{text}'}
        for row, (title, text) in enumerate(PASSAGES)
    ]
    path = tmp_path / "corpus.jsonl"
    path.write_text("".join(json.dumps(row, ensure_ascii=False) + "\n" for row in rows), "utf-8")
    return path
