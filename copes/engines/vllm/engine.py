"""The engine on vLLM, as the trainer sees it."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any, TypeVar

from copes.engines.protocol import Completion, EngineError, Request
from copes.engines.spec import EngineSpec
from copes.engines.vllm.arguments import check_low_rank, check_user_arguments
from copes.engines.vllm.host import Host
from copes.engines.vllm.process import HostProcess
from copes.engines.vllm.slots import SlotTable
from copes.engines.vllm.weights import RankWeights
from copes.strategy import Member, Update
from copes.utils.imports import require
from copes.weights.checkpoint import Checkpoint

# Seconds. Compiling a large model at start-up is the longest call that is not a hang.
TIMEOUT = 1800.0

_Result = TypeVar("_Result")


class VllmEngine:
    def __init__(self, spec: EngineSpec, timeout: float = TIMEOUT) -> None:
        check_user_arguments(spec.vllm)
        if spec.low_rank:
            check_low_rank(spec.low_rank, spec.vllm)
        if find_spec("vllm") is None:
            require("vllm", "vllm")
        spec = replace(spec, model=str(Checkpoint.open(spec.model).folder), vllm=dict(spec.vllm))
        self.context_length = spec.context_length
        self._slots = SlotTable(spec.low_rank)
        self.member_slots = self._slots.size
        self._submitted: list[tuple[int, Request, int | None]] = []
        self._host = HostProcess(timeout, spec.ranks)
        try:
            self.description = self._host.call(Host.start, spec)
            self.max_running = self._host.call(Host.max_running)
        except BaseException:
            self.close()
            raise

    def submit(self, key: int, request: Request) -> None:
        self._submitted.append((key, request, self._slots.admit(key, request)))

    def step(self) -> list[tuple[int, Completion]]:
        submitted, self._submitted = self._submitted, []
        added = self._slots.take_unwritten()
        finished = self._host.call(Host.step, added, submitted)
        for key, _ in finished:
            self._slots.finish(key)
        return finished

    def abort(self) -> None:
        self._submitted.clear()
        self._slots.abort()
        # Called while cleaning up, where a second error would hide the first.
        if self._host.running:
            self._host.call(Host.abort)

    def logprobs(self, tokens: Sequence[int]) -> list[float]:
        return self._host.call(Host.logprobs, list(tokens))

    def add_member(self, member: Member) -> None:
        self._slots.add(member)

    def remove_member(self, member: Member) -> None:
        self._slots.remove(member)

    def member_logprobs(
        self, tokens: Sequence[int], member: Member, subsets: Sequence[Collection[str]]
    ) -> list[list[float]]:
        self._slots.check_rank(member)
        self._slots.check_all_free()
        return self._host.call(Host.member_logprobs, list(tokens), member, [*map(set, subsets)])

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

    def load_base(self, path: Path) -> None:
        self._change(RankWeights.load_base, path.absolute())

    def on_workers(self, function: Callable[..., _Result], *arguments: Any) -> list[_Result]:
        """`function(worker, *arguments)` on each rank, with the prefix cache dropped.

        For tests and benchmarks. The function must be importable by its module's name.
        """
        return self._host.call(Host.on_workers, function, arguments)

    def close(self) -> None:
        self._host.close()

    def _change(self, method: Callable[..., _Result], *arguments: Any) -> _Result:
        # A reload drops vLLM's adapters.
        self._slots.check_all_free()
        result: _Result = self._host.call(Host.change, method, *arguments)
        return result
