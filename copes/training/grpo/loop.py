"""The step loop of GRPO, the replica that samples for it, and the optimiser's saved state."""

import time
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from copes.envs.protocol import Sampling
from copes.errors import UserError
from copes.rollouts.failures import FailureLimit
from copes.rollouts.jobs import Job, JobResult
from copes.runs.folder import OPTIMISER, Run
from copes.runs.journal import MEMBERS, Journal
from copes.runs.storage import writing
from copes.training.grpo.learner import Learner
from copes.training.grpo.logprobs import trajectories_of
from copes.training.preparation import RunContext
from copes.training.recorder import Recorder
from copes.utils import progress
from copes.utils.files import check_format
from copes.utils.seeds import derive_seed
from copes.weights.layout import TensorSpec
from copes.weights.replay import combine_checksums, tensor_checksum
from copes.weights.tensor_file import stored_tensors, write_safetensors
from copes.workers.history import History
from copes.workers.pool import LocalPool
from copes.workers.replica import Replica

STATE_FORMAT = 1

# Left to itself, vLLM takes nearly the whole GPU.
VLLM_ON_A_GPU = {"gpu_memory_utilization": 0.3}


class States:
    """A safetensors file for a step. Its tensors `format` and `checksum` describe the others."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self._folder = run.folder / OPTIMISER

    def path(self, step: int) -> Path:
        return self._folder / f"step-{step:06}.safetensors"

    def write(self, step: int, state: Mapping[str, torch.Tensor]) -> None:
        sums = [tensor_checksum(name, tensor.cpu()) for name, tensor in state.items()]
        tensors = {
            **state,
            "format": torch.tensor(STATE_FORMAT),
            "checksum": self._seal(step, sums),
        }
        specs = [
            TensorSpec(name, tuple(tensor.shape), str(tensor.dtype).removeprefix("torch."))
            for name, tensor in tensors.items()
        ]
        with writing(self.path(step)):
            self._folder.mkdir(exist_ok=True)
            write_safetensors(self.path(step), specs, tensors.__getitem__)

    def read(self, step: int) -> Iterator[tuple[str, torch.Tensor]]:
        """Check the whole file, and then yield one tensor at a time."""
        path = self.path(step)
        lost = UserError(
            f"{path} is missing or damaged, and GRPO cannot go on without its optimiser: "
            "restore it from a copy, or export this run and train the export in a new --out"
        )
        try:
            stored = stored_tensors(path)
            found, seal = int(stored.pop("format").read()), stored.pop("checksum").read()
        except (UserError, KeyError) as error:
            raise lost from error
        check_format(path, found, STATE_FORMAT)
        sums = [tensor_checksum(name, each.read()) for name, each in stored.items()]
        if not torch.equal(seal, self._seal(step, sums)):
            raise lost
        return ((name, each.read()) for name, each in stored.items())

    def keep_only(self, step: int) -> None:
        for path in self._folder.glob("*step-*.safetensors*"):
            if path != self.path(step):
                path.unlink()

    def _seal(self, step: int, sums: list[str]) -> torch.Tensor:
        """Return a checksum that also covers the ledger so far, so another run's file does not
        pass.
        """
        checksum = combine_checksums([*sums, self._run.ledger.anchor(step - 1)])
        return torch.tensor(list(checksum.encode()), dtype=torch.uint8)


class LearningPool(LocalPool):
    def __init__(self, context: RunContext, resume_from: Run | None = None) -> None:
        """Start at the last step of `resume_from`, or else at the base."""
        spec, settings = context.spec, context.config.grpo
        step = resume_from.ledger.last_step if resume_from else 0
        history = History()
        state: Iterable[tuple[str, torch.Tensor]] = ()
        if resume_from and step:
            state = States(resume_from).read(step)
            _add_lost_checksum(resume_from)
            history = resume_from.history(step)
        defaults = VLLM_ON_A_GPU if torch.cuda.is_available() else {}
        engine = replace(spec.engine, vllm={**defaults, **spec.engine.vllm})
        super().__init__(Replica(replace(spec, engine=engine), history))
        try:
            self.learner = Learner(context.plan.base, engine, settings)
            self.learner.load_state(state)
        except BaseException:
            self.close()
            raise
        count = sum(each.numel() for each in self.learner.policy.parameters.values())
        kind = "in LoRA adapters" if settings.lora else "directly"
        self.description += f"; GRPO trains {count:,} parameters {kind}"


def _add_lost_checksum(run: Run) -> None:
    """Record a checksum that a crash lost. The snapshot was whole before the step's first line."""
    step = run.ledger.last_step
    if step not in run.ledger.checksums:
        run.ledger.append_checksum(run.snapshots.checksum(step))


def _measures(step: int, journal: Journal) -> dict[str, Any]:
    kept = journal.tally.items()
    found = {key.removeprefix("grpo."): value for key, value in kept if key.startswith("grpo.")}
    return {"grpo": found} if found else {}


class Grpo:
    def __init__(
        self, context: RunContext, run: Run, pool: LearningPool, recorder: Recorder
    ) -> None:
        self.context = context
        self.run = run
        self.pool = pool
        self.recorder = recorder
        self.states = States(run)

    def train(self) -> None:
        self.run.ledger.append_checksum(self.pool.checksum)
        self.recorder.catch_up(self.pool, _measures)
        self.prune()
        while not self.recorder.budget.is_spent():
            self.run_step(self.run.ledger.last_step + 1)
            self.prune()
        self.recorder.catch_up(self.pool, _measures)  # A run that time has ended is validated.

    def run_step(self, step: int) -> None:
        # A step that was cut short is run again whole, so its journal must not count.
        (self.run.folder / MEMBERS).unlink(missing_ok=True)
        journal, learner = self.run.journal(step), self.pool.learner
        outcome = self.sample(step)
        trajectories = trajectories_of(outcome.results, self.context.config.grpo.group)
        learning = time.perf_counter()
        with progress.waiting(f"step {step}: updating"):
            measures = learner.learn(trajectories)
            self.run.snapshots.write(step, learner.policy.tensor)
            self.pool.replica.load(self.run.snapshots.path(step))
            self.pool.replica.environments.step = step
            tally = outcome.tally() | {"time.weights": time.perf_counter() - learning}
            tally |= {f"grpo.{name}": value for name, value in measures.items()}
            journal.keep(0, outcome.reward, tally)
            seconds = journal.elapsed()  # Saving for a resume is no more counted than under ES.
            self.states.write(step, learner.state())
        # Last: a step cannot be replayed, so its line promises that its files are whole.
        self.run.ledger.append_step([trajectory.reward for trajectory in trajectories], None)
        self.run.ledger.append_checksum(self.pool.checksum)
        self.recorder.record(self.pool, seconds, tally, grpo=measures)

    def sample(self, step: int) -> JobResult:
        settings = self.context.config.grpo
        batch = self.context.problems.batch(step)
        examples = tuple(example for example in batch for _ in range(settings.group))
        seeds = tuple(derive_seed(settings.seed, "sample", step, n) for n in range(len(examples)))
        kept = self.context.config.logging.trajectories
        job = Job(
            examples,
            sampling=Sampling(settings.temperature),
            seeds=seeds,
            transcripts=kept,
            token_ids=True,
            reset_seeds=tuple(seeds[n - n % settings.group] for n in range(len(examples))),
        )
        failures = FailureLimit(len(examples), self.context.config.failures.max_share)
        with progress.waiting(f"step {step}: sampling"):
            ((_, outcome),) = self.pool.run(
                [job], lambda _, __, result: failures.add(result.failure)
            )
        self.run.keep_trajectories(step, "training", outcome.trajectories(job))
        return outcome

    def prune(self) -> None:
        best = self.run.metrics.best() or {}
        self.run.snapshots.prune(self.context.config.snapshots.keep, spare=best.get("step"))
        self.states.keep_only(self.run.ledger.last_step)
