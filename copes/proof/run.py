"""A short run through the public functions: a step, a resumed step and an export."""

import hashlib
from pathlib import Path

from copes.config.schema import Config
from copes.data.arithmetic import arithmetic_examples
from copes.errors import CopesError
from copes.runs.folder import Run
from copes.training.api import export, train
from copes.weights.checkpoint import Checkpoint
from copes.weights.replay import checksum_of


def hashed_reward(output: str) -> float:
    """Return a number that differs with the output, so that any model's step has an update."""
    return int.from_bytes(hashlib.sha256(output.encode(errors="replace")).digest()[:4]) / 2**32


def train_to(steps: int, config: Config, folder: Path, figures: dict[str, str]) -> str:
    """Train or resume. A resumed engine replays the ledger, and stops if its weights differ."""
    if steps > 1 and not folder.is_dir():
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
    if not folder.is_dir():
        raise CopesError("there is no run to export, since training failed")
    step, ledger = export(folder, destination), Run.open(folder).ledger
    written = Checkpoint.open(destination)
    tensors = ((spec.name, written.read(spec.name)) for spec in ledger.header.layout)
    if checksum_of(tensors) != ledger.checksums[step]:
        raise CopesError(f"the export of step {step} differs from the weights that the engine held")
    return f"step {step}, replayed on the CPU and read back, has the bits that the engine held"
