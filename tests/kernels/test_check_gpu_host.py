"""The command for a GPU host, run whole on whatever this machine has."""

import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.native

SCRIPT = Path(__file__).parents[2] / "scripts" / "check_gpu_host.py"


def test_it_builds_tests_trains_and_times_and_writes_one_page(tmp_path):
    command = [sys.executable, SCRIPT, "--out", tmp_path / "host.md"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=1200)
    page = (tmp_path / "host.md").read_text()
    assert done.returncode == 0, page
    for row in ("| building | passed", "| training | passed", "| copy of the base |", "| torch |"):
        assert row in page
