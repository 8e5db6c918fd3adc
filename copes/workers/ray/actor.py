"""The program in a replica's process, and the form in which its failures reach the driver."""

import io
import logging
import os
import socket
import sys
import tempfile
import traceback
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import ray
from filelock import FileLock

from copes import __version__
from copes.errors import CopesError, RemoteTraceback, UserError, first_line

# Whatever loads torch is imported in `start`, where an import error can be reported to the driver.
if TYPE_CHECKING:
    from copes.engines.protocol import Fingerprint
    from copes.rollouts.jobs import Job, Report, UpdateResult
    from copes.strategy import Update
    from copes.weights.reading import Passage
    from copes.workers.history import History
    from copes.workers.ray.resources import ReplicaResources
    from copes.workers.ray.serialization import SerializedSpec

MAX_LINES = 1000


class ReplicaError(CopesError):
    """A replica died, hung or broke."""


@dataclass(frozen=True)
class Failure:
    message: str
    kind: type[CopesError] = ReplicaError
    trace: str | None = None

    @classmethod
    def of(cls, error: BaseException) -> Self:
        if isinstance(error, CopesError):
            # A user's subclass may not be importable, or may take other arguments.
            kind = next(
                each for each in type(error).__mro__ if each.__module__.startswith("copes.")
            )
            return cls(str(error), kind, _trace(error.__cause__) if error.__cause__ else None)
        return cls(f"{type(error).__name__}: {first_line(error)}", trace=_trace(error))

    def error(self, preface: str = "") -> CopesError:
        error = self.kind(preface + self.message)
        error.__cause__ = RemoteTraceback(self.trace) if self.trace else None
        return error


def _trace(error: BaseException) -> str:
    return "in a replica:\n" + "".join(traceback.format_exception(error)).rstrip()


@dataclass(frozen=True)
class Reply:
    value: Any
    """A `Failure` if the call raised."""
    lines: list[tuple[int, str]]
    """What was logged or printed since the last reply, with its level."""


@dataclass(frozen=True)
class Answer:
    """The reply to a question that any one replica can answer for all."""

    value: Any


@dataclass(frozen=True)
class ReplicaInfo:
    description: str
    host: str
    checksum: str
    sharing_obstacle: str | None
    reading_obstacle: str | None
    fingerprint: "Fingerprint | None"


class _Relay(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.lines: deque[tuple[int, str]] = deque(maxlen=MAX_LINES)

    def emit(self, record: logging.LogRecord) -> None:
        self.lines.append((record.levelno, self.format(record)))

    def reply(self, value: Any) -> Reply:
        with self.lock or nullcontext():
            return Reply(value, [self.lines.popleft() for _ in range(len(self.lines))])


class _StdoutToLog(io.TextIOBase):
    """Standard output, so that a `print` in a reward is still seen."""

    encoding = "utf-8"

    def __init__(self) -> None:
        self._unfinished = ""

    def write(self, text: str) -> int:
        *lines, self._unfinished = (self._unfinished + text).split("\n")
        for line in lines:
            logging.getLogger("copes").info("%s", line)
        return len(text)

    def fileno(self) -> int:
        return 1


class Actor:
    def __init__(self, log_level: int) -> None:
        self.replica: Any = None
        self._kept = 1.0
        self._relay = _Relay()
        logger = logging.getLogger("copes")
        logger.addHandler(self._relay)
        logger.setLevel(log_level)
        logger.propagate = False

    def call(self, method: Callable[..., Any], *arguments: Any) -> Reply:
        """Run one of this class's methods, and reply with its result or failure and its log."""
        try:
            value = method(self, *arguments)
        except Exception as error:
            value = Failure.of(error)
        return self._relay.reply(value)

    @ray.method(concurrency_group="heartbeat")  # type: ignore[untyped-decorator]
    def heartbeat(self) -> Reply:
        """Answers while a call is under way."""
        return self._relay.reply(self.replica.progress if self.replica else 0)

    def start(
        self,
        version: str,
        resources: "ReplicaResources",
        serialized: "SerializedSpec",
        history: "History",
    ) -> ReplicaInfo:
        host = socket.gethostname()
        if version != __version__:
            raise UserError(f"{host} has CoPES {__version__}, not {version}: install the same one")
        os.environ["OMP_NUM_THREADS"] = str(resources.threads)
        if not resources.gpus:
            os.environ["CUDA_VISIBLE_DEVICES"] = ""
        import torch

        from copes.weights.checkpoint import Checkpoint
        from copes.workers.replica import Replica

        torch.set_num_threads(resources.threads)
        sys.stdout = _StdoutToLog()
        spec = serialized.unpack()
        if spec.base_digest and Checkpoint.open(spec.engine.model).digest() != spec.base_digest:
            raise UserError(
                f"{host} has other weights at {spec.engine.model} than the driver has: "
                "put the same checkpoint at the same path on every node"
            )
        shares_gpu = resources.is_part_of_a_gpu and spec.engine.engine == "vllm"
        with _gpu_start_lock() if shares_gpu else nullcontext():
            self.replica = Replica(spec, history)
        return ReplicaInfo(
            self.replica.description,
            host,
            self.replica.checksum,
            self.replica.engine.sharing_obstacle,
            self.replica.engine.reading_obstacle,
            self.replica.engine.fingerprint,
        )

    def run(self, jobs: Sequence["Job"]) -> Iterator[Reply]:
        """Stream a reply for each episode as it ends, so that a crash loses none of those."""
        finished: deque[Report] = deque()
        try:
            for _ in self.replica.run(jobs, finished.append):
                while finished:
                    yield self._relay.reply(finished.popleft())
        except Exception as error:
            yield self._relay.reply(Failure.of(error))

    def catch_up(self, updates: Sequence["Update"]) -> "UpdateResult":
        """Apply the updates, and return the latest one's result even if none is new."""
        from copes.rollouts.jobs import UpdateResult

        for update in updates:
            self._kept = self.replica.apply(update).kept
        return UpdateResult(self._kept, self.replica.checksum)

    def unit_sigma(self, texts: Sequence[Sequence[int]]) -> Answer:
        return Answer(self.replica.unit_sigma(texts))

    def read(self, passages: Sequence["Passage"], under_adapter: bool) -> Answer:
        from copes.weights.tensor_file import PackedTensor

        reading = self.replica.read(passages, under_adapter)
        return Answer([*map(PackedTensor.of, vars(reading).values())])

    def tensor(self, name: str) -> Answer:
        from copes.weights.tensor_file import PackedTensor

        return Answer(PackedTensor.of(self.replica.policy.tensor(name)))

    def close(self) -> None:
        self.replica.close()


def _gpu_start_lock() -> FileLock:
    """Start one replica at a time on a GPU, since vLLM sizes its cache from the free memory."""
    name = f"copes-{os.getuid()}-gpu-{ray.get_gpu_ids()[0]}.lock"
    return FileLock(Path(tempfile.gettempdir()) / name)
