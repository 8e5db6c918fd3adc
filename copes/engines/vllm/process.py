"""vLLM's own process, and calls into it.

vLLM changes its process: the environment, parts of torch, standard output. In one of its own it
touches nothing of the trainer's, a hang can be timed out, and all its workers end together.
"""

import logging
import os
import re
import sys
import tempfile
import threading
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any, TypeVar

from copes.engines.protocol import EngineError
from copes.errors import CopesError
from copes.utils.child_process import ChildProcess, main_of

SHUTDOWN_SECONDS = 60
# One engine is on one machine, so none of its sockets has to be reached from another.
PRIVATE = {
    "VLLM_HOST_IP": "127.0.0.1",
    "GLOO_SOCKET_IFNAME": "lo",
    "NCCL_SOCKET_IFNAME": "lo",
    "VLLM_NO_USAGE_STATS": "1",
    "VLLM_DO_NOT_TRACK": "1",
}
_EXCEPTION = re.compile(r"\] (\w+(?:Error|Exception): .+)$", re.MULTILINE)
_Result = TypeVar("_Result")


class HostProcess:
    def __init__(self, timeout: float, ranks: int) -> None:
        self._timeout = timeout
        self._calling = threading.Lock()
        debug = logging.getLogger("copes").isEnabledFor(logging.DEBUG)
        # vLLM leaves files behind, even when it ends in good order.
        scratch = tempfile.TemporaryDirectory(prefix="copes-vllm-")
        self._child = ChildProcess(
            main_of("copes.engines.vllm.host"),
            env=_environment(ranks, debug) | {"TMPDIR": scratch.name},
            show_output=debug,
            afterwards=scratch.cleanup,
        )
        self._connection = Connection(os.dup(self._child.channel.fileno()))

    @property
    def running(self) -> bool:
        return not self._child.stopped

    def call(self, method: Callable[..., _Result], *arguments: Any) -> _Result:
        """Return the result of a method of `Host`."""
        with self._calling:
            if not self.running:
                raise EngineError("vLLM has stopped: start a new engine")
            try:
                result: _Result = self._exchange(method, arguments)
            except BaseException:
                # An answer that came later would be taken for the next call's.
                self._child.stop()
                raise
        if isinstance(result, CopesError):
            raise _with_cause(result, self._child.output())
        return result

    def close(self) -> None:
        # Asking first lets vLLM remove its shared memory; a call that is under way is cut off.
        self._child.stop(0 if self._calling.locked() else SHUTDOWN_SECONDS)

    def _exchange(self, method: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
        try:
            self._connection.send((method, arguments))
            if self._connection.poll(self._timeout):
                return self._connection.recv()
        except (EOFError, OSError) as error:
            raise EngineError(
                f"vLLM's process {self._child.fate()} during {method.__name__}: "
                "check the free memory; COPES_DEBUG=1 shows vLLM's log"
            ) from error
        raise EngineError(
            f"vLLM did not answer {method.__name__} in {self._timeout:g} seconds and was "
            "stopped: COPES_DEBUG=1 shows vLLM's log"
        )


def _environment(ranks: int, debug: bool) -> dict[str, str]:
    import torch

    defaults = {
        "VLLM_LOGGING_LEVEL": "INFO" if debug else "WARNING",
        # The CPU build would pin every replica on a machine to the same cores.
        "VLLM_CPU_OMP_THREADS_BIND": "nobind",
        # FlashInfer's sampler is compiled at start-up, which needs a CUDA toolkit.
        "VLLM_USE_FLASHINFER_SAMPLER": "0",
    }
    # vLLM runs programs that pip installed beside the interpreter, such as ninja.
    programs = [os.environ.get("PATH") or os.defpath, os.path.dirname(sys.executable)]
    required = {
        "PATH": os.pathsep.join(programs),
        "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),
        "OMP_NUM_THREADS": str(max(1, torch.get_num_threads() // ranks)),
        # The host is the engine's process already: another would only cost start-up time.
        "VLLM_ENABLE_V1_MULTIPROCESSING": "0",
        "VLLM_WORKER_MULTIPROC_METHOD": "spawn",
    }
    return defaults | dict(os.environ) | required | PRIVATE


def _with_cause(error: CopesError, log: str) -> CopesError:
    """With several ranks, vLLM only logs why a worker failed."""
    vague = re.search(r"WorkerProc initialization failed[^)]*", str(error))
    logged = _EXCEPTION.search(log) if vague else None
    return type(error)(str(error).replace(vague[0], logged[1])) if vague and logged else error
