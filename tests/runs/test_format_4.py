"""Runs that format 4 wrote, and an evaluation of format 2. Never write them again."""

import json
import shutil
from pathlib import Path

import pytest

from tests.support.hashed_task import check_stored_run, lines

# Both play a game in Gymnasium's form, with only its latest turns in the context.
CHECKSUMS = {
    "adapter": "0dd2401d8c71c6714c1db41b7c4f53fd",
    "dense": "69cce795352dd9582de37e9c1b0f60b8",
}


@pytest.fixture
def runs(tmp_path):
    return shutil.copytree(Path(__file__).parents[1] / "fixtures", tmp_path / "copy") / "format-4"


@pytest.mark.parametrize("name", CHECKSUMS)
def test_a_run_replays_to_its_recorded_checksum_and_goes_on(runs, tmp_path, name):
    check_stored_run(runs / name, tmp_path / "out", 4, CHECKSUMS[name])


def test_an_evaluation_keeps_its_games_and_plays_the_same_ones_again(runs, copes_cli):
    folder = runs / "evaluation"
    assert json.loads((folder / "eval.json").read_text())["format"] == 2
    before = lines(folder / "generations" / "validation.jsonl")
    copes_cli("eval", runs / "dense", "--step", 2, "--out", folder)
    assert lines(folder / "generations" / "validation.jsonl") == before
    copes_cli("eval", runs / "dense", "--step", 2, "--out", runs / "again")
    again = lines(runs / "again" / "generations" / "validation.jsonl")
    games = [
        {(each["seed"], each["turns"][5]["observation"]) for each in episodes}
        for episodes in (before, again)
    ]
    assert games[0] == games[1] and len(games[0]) == 2
