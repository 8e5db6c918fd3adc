import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import copes

pytestmark = pytest.mark.slow


def doctor(folder):
    # Optional packages take long to import, and are not what is tested.
    script = "import sys, copes.cli, copes.cli.doctor as d\n"
    script += "d.PACKAGES = {'tantivy': None, 'no_such_extra': 'extra'}\n"
    script += "sys.exit(copes.cli.main(['doctor']))"
    environment = os.environ | {"PYTHONPATH": str(folder)}
    command = [sys.executable, "-c", script]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert "Traceback" not in done.stderr
    return done.returncode, {line.split()[1]: line for line in done.stdout.splitlines()}


def test_a_sound_install_passes():
    status, lines = doctor(Path(copes.__file__).parents[1])
    assert status == 0
    assert all(lines[name].startswith("ok") for name in ("kernels", "self-check", "sandbox"))
    assert lines["no_such_extra"].startswith("absent")
    assert "pip install '.[extra]'" in lines["no_such_extra"]


def test_a_broken_install_is_explained(tmp_path):
    shutil.copytree(Path(copes.__file__).parent, tmp_path / "copes")
    for library in (tmp_path / "copes" / "kernels").glob("*.so"):
        library.write_bytes(b"not a library")
    (tmp_path / "tantivy.py").write_text("raise OSError('libgone.so is missing')")
    status, lines = doctor(tmp_path)
    assert status == 1
    assert lines["kernels"].startswith("BROKEN")
    assert "pip install" in lines["kernels"]
    assert "libgone.so is missing" in lines["tantivy"]


def test_a_torchvision_for_another_torch_is_named(tmp_path):
    (tmp_path / "torchvision.py").write_text("raise RuntimeError('nms does not exist')")
    status, lines = doctor(tmp_path)
    assert status == 1
    assert "nms does not exist" in lines["torchvision"]
    assert "matches torch" in lines["torchvision"]


def test_a_command_that_cannot_import_a_library_points_to_the_doctor(tmp_path):
    (tmp_path / "tantivy.py").write_text("raise ImportError('wrapped') from OSError('libgone.so')")
    (tmp_path / "corpus.jsonl").write_text('{"title": "A", "text": "a"}')
    command = [sys.executable, "-m", "copes", "index", "corpus.jsonl", "index"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 2
    assert done.stderr == "error: a library does not import (libgone.so): run copes doctor\n"
