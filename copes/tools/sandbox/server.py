"""A warm interpreter that forks for each program, watches it, and cleans up after it.

It never reads a program or its output, so no fork can find an earlier one in its memory.
"""

import gc
import itertools
import json
import os
import select
import signal
import site
import socket
import sys
import time
from contextlib import suppress

from copes.tools.sandbox import child, kernel, libraries, scratch
from copes.tools.sandbox.execution import Execution
from copes.tools.sandbox.files import Landlock, Namespaces, confine_files
from copes.tools.sandbox.messages import Handshake, Limits, Setup
from copes.tools.sandbox.seccomp import Seccomp

_CHECK_SECONDS = 0.02
_IDLE_SECONDS = 1.0


def main() -> None:
    client = os.getppid()
    setup = Setup(*json.loads(sys.argv.pop()))
    control = socket.socket(fileno=int(sys.argv.pop()))
    try:
        _prepare_interpreter(setup)
        confinement, handshake = _prepare_confinement(setup)
        gc.freeze()  # Or a fork's first collection would copy every page.
        control.send(json.dumps(handshake).encode())
        _serve(control, client, setup.folder, confinement)
    finally:
        scratch.remove(setup.folder)
    os._exit(0)


def _prepare_interpreter(setup: Setup) -> None:
    sys.path += setup.packages
    libraries.load(setup.kind)
    child.warm_up()
    os.environ.pop("LD_LIBRARY_PATH", None)
    site.setquit()
    sys.argv = [""]
    sys.dont_write_bytecode = True
    sys.set_int_max_str_digits(0)
    # By lines, so that what was printed before a timeout is shown.
    sys.stdout.reconfigure(line_buffering=True, errors="replace")  # type: ignore[union-attr]
    with suppress(OSError), open("/proc/self/oom_score_adj", "w") as score:
        score.write("1000")  # If the machine runs out of memory, the trainer is not the one to go.


def _prepare_confinement(setup: Setup) -> tuple[child.Confinement, Handshake]:
    files: Landlock | Namespaces | None = None
    seccomp, missing = None, []
    try:
        files = confine_files(setup.readable, setup.folder)
    except OSError as error:
        missing.append(str(error))
    if not isinstance(files, Namespaces):  # There each fork drops them, once it has mapped root.
        kernel.drop_privileges()
    try:
        seccomp = Seccomp()
    except OSError as error:
        missing.append(f"seccomp ({error.strerror or 'install the package libseccomp2'})")
    layers = [str(layer) for layer in (files, seccomp) if layer]
    with open("/proc/self/statm", "rb") as statm:
        loaded = int(statm.read().split()[0]) * os.sysconf("SC_PAGESIZE")
    confinement = child.Confinement(Limits(*setup.limits), loaded, files, seccomp)
    return confinement, Handshake(layers, missing)


def _serve(control: socket.socket, client: int, root: str, confinement: child.Confinement) -> None:
    """Run programs until the client closes the socket or dies."""
    signals, wakeup = os.pipe2(os.O_NONBLOCK)
    signal.set_wakeup_fd(wakeup, warn_on_full_buffer=False)
    for number in (signal.SIGCHLD, signal.SIGTERM):
        signal.signal(number, lambda *_: None)
    signal.pthread_sigmask(signal.SIG_SETMASK, ())
    poller = select.poll()
    for descriptor in (control, signals):
        poller.register(descriptor, select.POLLIN)
    executions: dict[int, Execution] = {}
    server, numbers, last_check = os.getpid(), itertools.count(), time.monotonic()
    try:
        # The socket alone is not enough: a fork of the client may hold it open.
        while os.getppid() == client:
            ready = dict(poller.poll(1000 * (_CHECK_SECONDS if executions else _IDLE_SECONDS)))
            if signals in ready and signal.SIGTERM in os.read(signals, 4096):
                return
            while executions and (
                ended := os.waitid(os.P_ALL, 0, os.WEXITED | os.WNOHANG | os.WNOWAIT)
            ):
                executions.pop(ended.si_pid).finish()
            if time.monotonic() - last_check >= _CHECK_SECONDS:
                last_check = time.monotonic()
                for execution in executions.values():
                    execution.enforce_limits()
            if control.fileno() in ready:
                _, descriptors, _, _ = socket.recv_fds(control, 1, len(child.ProgramFiles._fields))
                if not descriptors:
                    return
                request, folder = child.ProgramFiles(*descriptors), f"{root}/{next(numbers)}"
                os.mkdir(folder, 0o700)
                if (pid := os.fork()) == 0:
                    child.run(request, folder, confinement, server)
                executions[pid] = Execution(pid, request, folder, confinement.limits)
    finally:
        for execution in executions.values():
            execution.abandon()
