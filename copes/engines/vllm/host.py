"""The program in vLLM's process: it starts vLLM and answers the trainer's calls, one at a time."""

import dataclasses
import difflib
import os
import traceback
from collections.abc import Callable, Sequence
from multiprocessing.connection import Connection
from typing import Any, NamedTuple, TypeVar

from copes.engines.probe import TOKENS, distance
from copes.engines.protocol import BROKEN_LOGITS, Completion, EngineError, EngineSpec, Lora, Request
from copes.engines.vllm import reading, sharing
from copes.engines.vllm.arguments import KERNEL_KEY, engine_arguments, installed_build, lora_id
from copes.engines.vllm.sharing_check import check_sharing
from copes.engines.vllm.weights import RankWeights, reload_reason
from copes.errors import CopesError, UserError, first_line
from copes.utils.imports import require
from copes.weights.checkpoint import Checkpoint
from copes.weights.lora import LoraFactors
from copes.weights.reading import Passage
from copes.weights.tensor_file import PackedTensor

# With asynchronous scheduling, batches of finished requests are in flight for this many steps.
DRAINING_STEPS = 3
# In log-probability. Not zero, since some GPU kernels sum in no fixed order.
RELOAD_TOLERANCE = 0.05

_Result = TypeVar("_Result")


class Started(NamedTuple):
    """What the trainer has to know of an engine that has started."""

    description: str
    warnings: list[str]
    """The trainer logs these, since this process's own log is not shown."""
    max_running: int
    has_graphs: bool
    sharing_obstacle: str | None
    reading_obstacle: str | None


class Host:
    def __init__(self) -> None:
        self._llm: Any = None
        self._warnings: list[str] = []

    def start(self, spec: EngineSpec) -> Started:
        vllm = require("vllm", "vllm")
        from vllm.platforms import current_platform
        from vllm.usage.usage_lib import UsageContext

        from copes.engines.vllm.lora import allow_lora_on_any_model
        from copes.engines.vllm.requests import Requests

        allow_lora_on_any_model()
        _check_names(spec, vllm.EngineArgs)
        arguments = engine_arguments(spec, installed_build())
        try:
            # The context picks the batch limits that vLLM uses for offline work.
            self._llm = vllm.LLMEngine.from_engine_args(
                vllm.EngineArgs(**arguments), UsageContext.LLM_CLASS
            )
        except Exception as error:  # vLLM raises every kind.
            raise UserError(
                f"vLLM cannot start with {spec.model} ({_error_summary(error)}): "
                f"{_startup_advice(spec)}, or use engine=transformers; COPES_DEBUG=1 shows "
                "vLLM's log"
            ) from error
        self._requests = Requests(self._llm, spec.cut_loops)
        # Some layers copy their weights in their first pass, which the scan has to see.
        self.logprobs(list(TOKENS[: spec.context_length - 1]))
        self._rpc("copes_finish_start")
        weights = self._take_weights(spec) if spec.layout else "weights frozen"
        self._sharing_obstacle: str | None = "it was not started for that"
        slots = ""
        if spec.slots:
            slots = f", {spec.slots.count} LoRA slots on {self._lora_kernel()}"
            self._rpc("copes_open_slots", spec.trainable, spec.slots.lora_rank)
            if spec.slots.shares_prompt:
                self._sharing_obstacle = self._share_prompts(spec)
        if problem := next(filter(None, self._rpc("copes_term_problem")), None):
            self._warnings.append(
                f"our kernels for the feedback term failed their check ({problem}), so torch "
                "adds it, which is slower"
            )
        config = self._llm.vllm_config
        is_v2 = getattr(config, "use_v2_model_runner", True)
        description = (
            f"vLLM {vllm.__version__} on {current_platform.device_type} in {spec.dtype}"
            + (f", tensor-parallel {spec.tensor_parallel}" if spec.tensor_parallel > 1 else "")
            + f", {weights}"
            + slots
            + (", V2 model runner" if is_v2 else "")
        )
        return Started(
            description,
            self._warnings,
            int(config.scheduler_config.max_num_seqs),
            not config.model_config.enforce_eager,
            self._sharing_obstacle,
            self._open_reading() if spec.feedback else None,
        )

    def step(
        self, loaded: Sequence[tuple[Lora, LoraFactors]], submitted: Sequence[tuple[int, Request]]
    ) -> list[tuple[int, Completion]]:
        """Write the `loaded` factors into their slots, queue the requests, and run one pass."""
        self.write_slots(loaded)
        if self._requests.are_finished:
            self._rpc("copes_forget_logits")  # They were a probe's, or an aborted request's.
        for key, request in submitted:
            if request.shared_tokens and self._sharing_obstacle:
                raise EngineError(f"vLLM cannot share a prompt here: {self._sharing_obstacle}")
            self._requests.add(key, request)
        finished = self._requests.step()
        if finished and not all(self._rpc("copes_logits_are_finite")):
            raise EngineError(BROKEN_LOGITS)
        return finished

    def abort(self) -> None:
        self._requests.abort()

    def logprobs(self, tokens: list[int]) -> list[float]:
        return self._requests.logprobs(tokens, [None])[0]

    def lora_logprobs(self, tokens: list[int], loras: Sequence[Lora]) -> list[list[float]]:
        return self._requests.logprobs(tokens, loras)

    def write_slots(self, loaded: Sequence[tuple[Lora, LoraFactors]]) -> None:
        if loaded:
            self._rpc("copes_write_slots", [(lora_id(lora), factors) for lora, factors in loaded])

    def _open_reading(self) -> str | None:
        """Get ready to read passages. Return why they cannot be read, or None."""
        obstacle = next(filter(None, self._rpc("copes_open_reading")), None)
        return obstacle or reading.limit_cache_hits()

    def queue_passages(self, passages: Sequence[Passage], lora: Lora | None) -> None:
        try:
            for key, (tokens, wanted) in enumerate(reading.prompts_for(passages)):
                # As a shared prompt, a passage finds the blocks that `lora` read for the members.
                shared = 0 if self._sharing_obstacle else len(tokens)
                request = Request(tokens, 1, lora=lora, shared_tokens=shared, shared_lora=lora)
                self._requests.add(key, request, wanted)
        except Exception:
            self.abort()
            raise

    def read_pass(self) -> list[reading.Rows] | None:
        """Run one pass, and return the rows that it read, or None if no passage is left."""
        if self._requests.are_finished:
            return None
        self._requests.step()
        rows: list[reading.Rows] = self._rpc("copes_take_rows")[0]
        return rows

    def set_term(self, factors: Sequence[PackedTensor]) -> None:
        if any(self._rpc("copes_set_term", factors)):
            self._drop_cache()

    def change(self, method: Callable[..., _Result], *arguments: Any) -> _Result:
        self._drop_cache()
        return self.on_weights(method, *arguments)[0]

    def on_weights(self, method: Callable[..., _Result], *arguments: Any) -> list[_Result]:
        """Return what a method of `RankWeights` gives on each rank."""
        answers = self._rpc("copes_weights", method, arguments)
        for _, error in answers:
            if error is not None:
                raise error
        return [result for result, _ in answers]

    def on_workers(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> list[Any]:
        self._drop_cache()
        return self._rpc(function, *arguments)

    def shut_down(self) -> None:
        if self._llm is not None:
            self._llm.engine_core.shutdown()

    def _take_weights(self, spec: EngineSpec) -> str:
        """Find the way by which weights reach vLLM, and return it in words."""
        reason = reload_reason(spec, self._rpc("copes_scan", spec.layout))
        is_resident = all(self._rpc("copes_adopt", reason is None))
        if reason:
            self._check_reload(spec, reason)
        self.change(RankWeights.restore)
        in_place = "weights written in place" + " from a base on the GPU" * is_resident
        return f"weights reloaded ({reason})" if reason else in_place

    def _lora_kernel(self) -> str:
        """Return in words which kernel adds the members' terms, and refuse a wrong one."""
        choices = self._rpc("copes_kernel")
        problem = next((choice.problem for choice in choices if choice.problem), None)
        if fault := next((choice.fault for choice in choices if choice.fault), None):
            cause = f"ours cannot be used ({problem})" if problem else f"{KERNEL_KEY} asks for them"
            raise UserError(
                f"{fault}, and {cause}: install another release of vLLM, or use engine=transformers"
            )
        if problem:
            self._warnings.append(
                f"our kernel for the members failed its check against vLLM's ({problem}), so "
                "vLLM's takes over, which is slower with many members"
            )
        return "our kernel" if all(choice.is_ours for choice in choices) else "vLLM's kernel"

    def _share_prompts(self, spec: EngineSpec) -> str | None:
        """Let members share a prompt's cache. Return why they cannot, or None."""
        if obstacle := sharing.share_blocks() or next(filter(None, self._rpc("copes_share")), None):
            return obstacle
        block = self._llm.vllm_config.cache_config.block_size
        return check_sharing(spec, block, self._requests, self.write_slots, self._drop_cache)

    def _check_reload(self, spec: EngineSpec, reason: str) -> None:
        """Refuse a reload that changes the weights. The probe misses a constant change."""
        tokens = list(TOKENS[: spec.context_length - 1])
        loaded = self.logprobs(tokens)
        self.change(RankWeights.reload_checkpoint)
        if (gap := distance(loaded, self.logprobs(tokens))) > RELOAD_TOLERANCE:
            raise UserError(
                f"{spec.model} needs vLLM's reload ({reason}), but reloading the same weights "
                f"moves its log-probabilities by {gap:.3g}: use engine=transformers"
            )

    def _drop_cache(self) -> None:
        if not self._llm.has_unfinished_requests():
            for _ in range(DRAINING_STEPS):
                self._llm.step()
        # vLLM reports a refusal by this value and a warning alone.
        if not self._llm.reset_prefix_cache():
            raise EngineError(
                "vLLM did not drop its prefix cache, so the weights were left as they were: "
                "finish or abort every request first"
            )

    def _rpc(self, method: str | Callable[..., Any], *arguments: Any) -> list[Any]:
        return list(self._llm.collective_rpc(method, args=arguments))


def _check_names(spec: EngineSpec, engine_args: Any) -> None:
    known = [field.name for field in dataclasses.fields(engine_args)]
    for name in spec.vllm:
        if name not in known:
            close = difflib.get_close_matches(name, known, n=1)
            fix = f"did you mean {close[0]}?" if close else "see vLLM's EngineArgs"
            raise UserError(f"vllm.{name} is not an argument of the installed vLLM: {fix}")


def _startup_advice(spec: EngineSpec) -> str:
    if method := Checkpoint.open(spec.model).quantisation:
        return f"check that it serves this quantisation ({method}) with --enable-lora here"
    return "fix the vllm arguments"


def _error_summary(error: Exception) -> str:
    # vLLM checks its arguments with pydantic, whose first line only counts the faults.
    if isinstance(error, ValueError) and hasattr(error, "errors"):
        fault = error.errors()[0]
        words = [*map(str, fault["loc"]), fault["msg"].removeprefix("Value error, ")]
        return ": ".join(words).splitlines()[0][:400]
    return first_line(error)[:400]


def main(channel: int) -> None:
    connection, host = Connection(channel), Host()
    while True:
        try:
            method, arguments = connection.recv()
        except EOFError:
            break
        try:
            result = method(host, *arguments)
        except Exception as error:
            traceback.print_exc()
            cause = f"{method.__name__} ({_error_summary(error)})"
            failure = f"vLLM failed in {cause}: COPES_DEBUG=1 shows vLLM's log"
            result = error if isinstance(error, CopesError) else EngineError(failure)
        connection.send(result)
    host.shut_down()
    # Tearing down the interpreter takes seconds and frees nothing that exiting does not.
    os._exit(0)
