import importlib.util
import json
import logging
import os
import runpy
import signal
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("HF_HUB_DISABLE_TELEMETRY", "1")
os.environ.setdefault("OPENAI_AGENTS_DISABLE_TRACING", "1")
# Otherwise a stray call starts stock Ray, which asks the clouds' metadata servers where it is.
os.environ.setdefault("RAY_ENABLE_AUTO_CONNECT", "0")
# A shell's background job ignores Ctrl-C, and so would the children that tests interrupt.
signal.signal(signal.SIGINT, signal.default_int_handler)

FEWER_COLLECTIONS = str(Path(__file__).parent / "support" / "fewer_collections")
runpy.run_path(f"{FEWER_COLLECTIONS}/sitecustomize.py")
sys.path.append(FEWER_COLLECTIONS)  # vLLM's and Ray's processes get this process's path.
os.environ["PYTHONPATH"] = os.pathsep.join(
    filter(None, [os.environ.get("PYTHONPATH"), FEWER_COLLECTIONS])
)

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

REAL_PARTS = ("vllm", "ray")


def pytest_addoption(parser):
    parser.addoption("--fail-on-skip", action="store_true", help="a skipped vLLM or Ray test fails")


def pytest_runtest_setup(item):
    for part in REAL_PARTS:
        if item.get_closest_marker(part) and importlib.util.find_spec(part) is None:
            pytest.skip(f"{part} is not installed: run scripts/test.sh engines")


def _fail_if_skipped(report, config):
    if report.skipped and config.getoption("--fail-on-skip"):
        report.outcome = "failed"
        report.longrepr = f"may not skip here: {report.longrepr}"


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if any(map(item.get_closest_marker, REAL_PARTS)):
        _fail_if_skipped(report, item.config)
    return report


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    report = yield
    if any(part in collector.path.stem.split("_") for part in REAL_PARTS):
        _fail_if_skipped(report, collector.config)
    return report


@pytest.fixture(autouse=True)
def _log_reaches_caplog():
    """A command that ran in this process has sent the log to standard error alone."""
    logger = logging.getLogger("copes")
    logger.handlers.clear()
    logger.propagate = True


@pytest.fixture(scope="session")
def shared_data():
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the public data sets are not in ../shared/data")
    return folder


@pytest.fixture(scope="session")
def tiny_model(tmp_path_factory):
    """Gives the folder of a tiny random model, built once. Tests must not change it."""
    from tests.support.tiny_models import build

    built = {}

    def folder_of(architecture="gpt2", dtype="float32"):
        if (architecture, dtype) not in built:
            folder = tmp_path_factory.mktemp(architecture)
            built[architecture, dtype] = build(architecture, folder, dtype)
        return built[architecture, dtype]

    return folder_of


@pytest.fixture
def warnings_logged(caplog):
    return lambda: list(dict.fromkeys(caplog.messages))


@pytest.fixture
def copes_cli(capsys):
    """Runs a command in this process; gives its standard output, or its one-line error."""
    from copes.cli.main import main

    def run(*arguments, status=0):
        capsys.readouterr()
        found = main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        sys.stderr.write(err)
        assert found == status
        return out if status == 0 else err.splitlines()[-1]

    return run


@pytest.fixture(scope="session")
def questions(tmp_path_factory):
    from tests.support import hashed_task

    path = tmp_path_factory.mktemp("data") / "questions.jsonl"
    path.write_text("".join(json.dumps(row) + "\n" for row in hashed_task.ROWS))
    return path


@pytest.fixture(scope="session")
def trained(tiny_model, questions, tmp_path_factory):
    """A finished run of three steps, which tests must not change."""
    from tests.support import hashed_task

    folder = tmp_path_factory.mktemp("runs") / "trained"
    reward = f"{hashed_task.__file__}:reward"
    return hashed_task.train(tiny_model(), folder, reward=reward, rows=questions).folder
