import os
import signal
import subprocess
import sys

import psutil
import pytest

from copes.utils.process import ChildProcess, FunctionProcess, ProcessEnded
from tests.support.sandboxes import is_gone, wait_until

WITH_A_GRANDCHILD = """
import os, sys, time
if os.fork():
    os.write(int(sys.argv[1]), b"!")
time.sleep(600)
"""
OWNER = f"""
from copes.utils.process import ChildProcess
child = ChildProcess({WITH_A_GRANDCHILD!r}, env={{}})
print(child.channel.recv(1), flush=True)
input()
"""


@pytest.mark.parametrize("killed", [False, True])
def test_a_child_and_its_children_end_with_their_owner(killed):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", OWNER], **pipes) as owner:
        owner.stdout.readline()
        family = psutil.Process(owner.pid).children(recursive=True)
        owner.kill() if killed else owner.communicate(b"\n")
    assert len(family) == 2
    wait_until(lambda: all(map(is_gone, family)))


@pytest.mark.parametrize(
    ("code", "fate"),
    [
        ("print('first'); raise SystemExit('last')", "ended with status 1 (last)"),
        ("import os; os.kill(os.getpid(), 9)", f"died ({signal.strsignal(9)})"),
    ],
)
def test_the_fate_of_a_child_has_its_last_words(code, fate):
    ended = []
    child = ChildProcess(code, env={}, options=["-u"], afterwards=lambda: ended.append(1))
    assert child.fate() == fate
    child.stop()
    assert ended == [1]


def test_a_child_is_given_its_time_to_clean_up():
    code = "import os, sys, time; os.read(int(sys.argv[1]), 1); time.sleep(0.1); print('tidy')"
    child = ChildProcess(code, env={}, cleanup_seconds=60)
    child.stop()
    assert (child.status, child.output()) == (0, "tidy\n")


def test_a_call_that_is_cut_short_does_not_answer_the_next():
    def echo(text, owner=None):
        if owner:
            os.kill(owner, signal.SIGUSR1)
            signal.pause()
        return text

    process = FunctionProcess(echo, timeout=60)
    before = signal.signal(signal.SIGUSR1, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        process("first", os.getpid())
    signal.signal(signal.SIGUSR1, before)
    assert process("second") == "second"
    process.close()
    with pytest.raises(ProcessEnded, match="closed"):
        process("third")
