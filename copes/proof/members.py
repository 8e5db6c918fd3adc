"""The proof's trials: members on the engine against the CPU, then training, resuming and export."""

import hashlib
import statistics
import time
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from copes.config.plan import resolve
from copes.config.schema import Config
from copes.data.generators import arithmetic_examples
from copes.engines import start_local_engine
from copes.engines.protocol import LocalEngine, Lora, Request
from copes.engines.slots import SlotAllocator
from copes.engines.tokenizer import load_tokenizer
from copes.errors import CopesError
from copes.runs.folder import Run, is_run
from copes.strategy import CoPES, Member
from copes.training.api import export, train
from copes.weights.checkpoint import Checkpoint
from copes.weights.lora import LoraFactors
from copes.weights.replay import checksum_of

TEXT = (
    "A baker fills 12 trays with 18 rolls each. She sells three quarters of them before noon, and "
    "gives half of the rest to the school across the road. How many rolls are left at the end?"
)
TEXT_TOKENS = 48
SIGMAS = tuple(2.5e-4 * 2**doublings for doublings in range(10))
# A member has to move the mean log-probability this much, to stand clear of 16-bit rounding.
LEAST_EFFECT = 0.5
# Two engines may differ on a member by this share of its effect. A wrong member differs by all.
MOST_GAP = 0.25
TIMED_PROBLEMS = 8
TIMED_DENSE_MEMBERS = 4


class MemberTrial:
    """One engine start, for dense members or, if the config has a rank, for batched ones."""

    def __init__(self, config: Config) -> None:
        plan = resolve(config, Checkpoint.open(config.model))
        self._config, self._spec = plan.config, plan.engine
        self._tokens = tuple(load_tokenizer(config.model).encode(TEXT)[:TEXT_TOKENS])
        self.sigma = SIGMAS[0]
        """The least that was found to have a clear effect."""

    def run(self, figures: dict[str, str]) -> str:
        on_cpu = replace(
            self._spec, engine="transformers", device="cpu", tensor_parallel=1, slots=None
        )
        with (
            closing(start_local_engine(self._spec)) as engine,
            closing(start_local_engine(on_cpu)) as cpu,
        ):
            try:
                agreement = self._compare(engine, cpu)
            except CopesError as error:
                raise CopesError(f"{engine.description}: {error}") from error
            self._time(engine, figures)
            return f"{engine.description}; {agreement}"

    def _strategy(self) -> CoPES:
        population, rank = self._config.strategy.population, self._config.strategy.rank
        subspaces = self._config.strategy.subspaces
        return CoPES(population, subspaces, self.sigma, self.sigma / 2, rank=rank)

    def _compare(self, engine: LocalEngine, cpu: LocalEngine) -> str:
        base = engine.logprobs(self._tokens)
        for sigma in SIGMAS:
            self.sigma = sigma
            members = self._strategy().ask(0)
            moved = self._logprobs(engine, members[0])
            if (effect := _mean_gap(base, moved)) >= LEAST_EFFECT:
                break
        cpu.perturb(members[0])
        gap = _mean_gap(moved, cpu.logprobs(self._tokens))
        found = (
            f"at sigma {self.sigma:g} a member moves the log-probabilities by {effect:.3g}, "
            f"and differs by {gap:.2g} from that member in transformers on the CPU"
        )
        if not gap < MOST_GAP * effect:
            raise CopesError(found)
        before, update = cpu.checksum(), self._strategy().tell(members, range(len(members)))
        engine.apply(update)
        cpu.apply(update)
        if not engine.checksum() == cpu.checksum() != before:
            raise CopesError("an update does not give the bits that it gives on the CPU")
        return f"{found}; an update gives the CPU's bits"

    def _logprobs(self, engine: LocalEngine, member: Member) -> list[float]:
        if self._spec.slots:
            return SlotAllocator(engine, 1).logprobs(self._tokens, [LoraFactors(member)])[0]
        engine.perturb(member)
        return engine.logprobs(self._tokens)

    def _time(self, engine: LocalEngine, figures: dict[str, str]) -> None:
        """Time members that each write a fixed number of tokens, with their loading."""
        length = self._config.agent.max_tokens or TEXT_TOKENS
        count = self._spec.slots.count if self._spec.slots else 0

        def requests(lora: Lora | None, problems: range) -> list[Request]:
            return [Request(self._tokens[first:], length, lora=lora) for first in problems]

        def dense(members: Sequence[Member]) -> int:
            tokens = 0
            for member in members[:TIMED_DENSE_MEMBERS]:
                engine.perturb(member)
                tokens += _generate(engine, requests(None, range(TIMED_PROBLEMS)))
            return tokens

        def batched(members: Sequence[Member]) -> int:
            slots = SlotAllocator(engine, count)
            loras = [slots.load(LoraFactors(member)) for member in members[:count]]
            return _generate(engine, [r for lora in loras for r in requests(lora, range(1))])

        work: Callable[[Sequence[Member]], int] = batched if count else dense
        work(self._strategy().ask(1))  # Kernels are compiled at their first use.
        start = time.perf_counter()
        rate = work(self._strategy().ask(2)) / (time.perf_counter() - start)
        kind, batch = "dense", f"{TIMED_PROBLEMS} problems of one member"
        if count:
            kind, batch = "batched", f"{count} members with a problem each"
        figures[f"{kind} members"] = f"{rate:,.0f} tokens a second, {batch}, {length} new tokens"


def _generate(engine: LocalEngine, requests: Sequence[Request]) -> int:
    for key, request in enumerate(requests):
        engine.submit(key, request)
    lengths: list[int] = []
    while len(lengths) < len(requests):
        lengths += [len(completion.tokens) for _, completion in engine.step()]
    return sum(lengths)


def _mean_gap(first: Sequence[float], second: Sequence[float]) -> float:
    return statistics.fmean(abs(one - other) for one, other in zip(first, second, strict=True))


def hashed_reward(output: str) -> float:
    """Return a number that differs with the output, so that any model's step has an update."""
    return int.from_bytes(hashlib.sha256(output.encode(errors="replace")).digest()[:4]) / 2**32


def train_to(steps: int, config: Config, folder: Path, figures: dict[str, str]) -> str:
    """Train or resume. A resumed engine replays the ledger, and stops if its weights differ."""
    if steps > 1 and not _has_trained(folder, steps - 1):
        raise CopesError("there is no run to resume, since training failed")
    rows = [example.row for example in arithmetic_examples()]
    settings = config.model_dump(mode="json", exclude_unset=True, exclude_none=True)
    train(settings, folder, data=rows, steps=steps)
    run = Run.open(folder)
    if len(set(run.ledger.checksums.values())) != steps + 1:
        raise CopesError("a step left the weights as they were, since its members all wrote alike")
    row = run.metrics.rows[-1]
    parts = ", ".join(f"{part} {seconds:.2g}" for part, seconds in row["time"].items())
    figures["a training step"] = f"{row['seconds']:.3g} s for {row['episodes']} episodes ({parts})"
    return f"step {steps} moved the weights; rounding kept {row['update_kept']:.0%} of its update"


def check_export(folder: Path, destination: Path) -> str:
    if not _has_trained(folder, 2):
        raise CopesError("there is no run to export, since training failed")
    step, ledger = export(folder, destination), Run.open(folder).ledger
    written = Checkpoint.open(destination)
    tensors = ((spec.name, written.read(spec.name)) for spec in ledger.header.layout)
    if checksum_of(tensors) != ledger.checksums[step]:
        raise CopesError(f"the export of step {step} differs from the weights that the engine held")
    return f"step {step}, replayed on the CPU and read back, has the bits that the engine held"


def _has_trained(folder: Path, steps: int) -> bool:
    """Return whether the run has exactly these steps, and each of them moved the weights."""
    if not is_run(folder):
        return False
    run = Run.open(folder)
    return run.metrics.last_step == steps == len(set(run.ledger.checksums.values())) - 1
