"""The engine on vLLM as the trainer sees it: a process of its own, and calls into it.

vLLM changes its process: the environment, parts of torch, standard output. In one of its own it
touches nothing of the trainer's, a hang can be timed out, and all its workers end together.
"""

import functools
import itertools
import logging
import os
import re
import sys
import tempfile
import threading
from collections.abc import Callable, Sequence
from dataclasses import replace
from importlib.util import find_spec
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, TypeVar

import torch

from copes.engines.protocol import (
    Completion,
    EngineError,
    EngineSpec,
    FeedbackSpec,
    Fingerprint,
    Lora,
    Request,
)
from copes.engines.vllm.arguments import check_user_arguments
from copes.engines.vllm.host import Host
from copes.engines.vllm.reading import assemble
from copes.engines.vllm.weights import RankWeights
from copes.errors import CopesError
from copes.strategy import Member, Update
from copes.utils.imports import require
from copes.utils.process import ChildProcess, main_of
from copes.weights.checkpoint import Checkpoint
from copes.weights.lora import LoraFactors
from copes.weights.reading import Passage, Reading, Term
from copes.weights.tensor_file import PackedTensor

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

# Seconds. Compiling a large model at start-up is the longest call that is not a hang.
TIMEOUT = 1800.0
# Larger factors go to vLLM one at a time, so that no message holds a whole population's.
MAX_DEFERRED_BYTES = 1 << 20

log = logging.getLogger(__name__)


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
    """Add a worker's exception from the log, which is all that vLLM keeps with several ranks."""
    vague = re.search(r"WorkerProc initialization failed[^)]*", str(error))
    logged = _EXCEPTION.search(log) if vague else None
    return type(error)(str(error).replace(vague[0], logged[1])) if vague and logged else error


class VllmEngine:
    fingerprint: Fingerprint | None = None

    def __init__(self, spec: EngineSpec, timeout: float = TIMEOUT) -> None:
        check_user_arguments(spec)
        if find_spec("vllm") is None:
            require("vllm", "vllm")
        spec = replace(spec, model=str(Checkpoint.open(spec.model).folder), vllm=dict(spec.vllm))
        self.context_length = spec.context_length
        # Both wait for the next step, so that they cost no call of their own.
        self._submitted: list[tuple[int, Request]] = []
        self._unwritten: dict[int, tuple[Lora, LoraFactors]] = {}
        self._host = HostProcess(timeout, spec.ranks)
        try:
            started = self._host.call(Host.start, spec)
        except BaseException:
            self.close()
            raise
        for warning in started.warnings:
            log.warning("%s", warning)
        self.description = started.description
        self.max_running = started.max_running
        self.has_graphs = started.has_graphs
        self.sharing_obstacle = started.sharing_obstacle
        self.reading_obstacle = started.reading_obstacle
        # The start-up check may yet set an obstacle, and must still be able to clear its term.
        self._feedback = None if self.reading_obstacle else spec.feedback

    def submit(self, key: int, request: Request) -> None:
        self._submitted.append((key, request))

    def step(self) -> list[tuple[int, Completion]]:
        submitted, self._submitted = self._submitted, []
        return self._host.call(Host.step, self._take_unwritten(), submitted)

    def abort(self) -> None:
        self._submitted.clear()
        # Called while cleaning up, where a second error would hide the first.
        if self._host.running:
            self._host.call(Host.abort)

    def logprobs(self, tokens: Sequence[int]) -> list[float]:
        return self._host.call(Host.logprobs, list(tokens))

    def load_lora(self, lora: Lora, factors: LoraFactors) -> None:
        self._unwritten[lora.slot] = lora, factors
        if getattr(factors.source, "nbytes", 0) > MAX_DEFERRED_BYTES:
            self._host.call(Host.write_slots, self._take_unwritten())

    def unload_lora(self, lora: Lora) -> None:
        """Do nothing, since the slot's next occupant writes over it."""

    def lora_logprobs(self, tokens: Sequence[int], loras: Sequence[Lora]) -> list[list[float]]:
        self._host.call(Host.write_slots, self._take_unwritten())
        return self._host.call(Host.lora_logprobs, list(tokens), list(loras))

    def read(self, passages: Sequence[Passage], lora: Lora | None) -> Reading:
        projection = self._usable_feedback().projection
        self._host.call(Host.write_slots, self._take_unwritten())
        self._host.call(Host.queue_passages, list(passages), lora)
        # Rows come a pass at a time, so that vLLM's process never holds the whole reading.
        passes = iter(functools.partial(self._host.call, Host.read_pass), None)
        count = sum(len(passage.positions) for passage in passages)
        return assemble(itertools.chain.from_iterable(passes), count, projection)

    def set_term(self, term: Term | None) -> None:
        self._usable_feedback().check(term)
        self._host.call(Host.set_term, [PackedTensor.of(factor) for factor in term or ()])

    def perturb(self, member: Member) -> None:
        self._change(RankWeights.perturb, member)

    def restore(self) -> None:
        self._change(RankWeights.restore)

    def apply(self, update: Update) -> float:
        return self._change(RankWeights.apply, update)

    def checksum(self) -> str:
        checksum, *others = self._host.call(Host.on_weights, RankWeights.checksum)
        if any(other != checksum for other in others):
            raise EngineError("vLLM's ranks hold different weights: check the machine's memory")
        return str(checksum)

    def base_tensor(self, name: str) -> torch.Tensor:
        packed = self._host.call(Host.on_weights, RankWeights.base_tensor, name)[0]
        tensor: torch.Tensor = packed.unpack()
        return tensor

    def load_base(self, path: Path) -> None:
        self._change(RankWeights.load_base, path.absolute())

    def on_workers(self, function: Callable[..., _Result], *arguments: Any) -> list[_Result]:
        """Drop the prefix cache, and return `function(worker, *arguments)` from each rank.

        For tests and benchmarks. The function must be importable by its module's name.
        """
        return self._host.call(Host.on_workers, function, arguments)

    def close(self) -> None:
        self._host.close()

    def _usable_feedback(self) -> FeedbackSpec:
        if self._feedback is None:
            reason = self.reading_obstacle or "it was started without token feedback"
            raise EngineError(f"this engine cannot read, since {reason}")
        return self._feedback

    def _change(self, method: Callable[..., _Result], *arguments: Any) -> _Result:
        result: _Result = self._host.call(Host.change, method, *arguments)
        return result

    def _take_unwritten(self) -> list[tuple[Lora, LoraFactors]]:
        unwritten, self._unwritten = self._unwritten, {}
        return list(unwritten.values())
