"""The metrics again, for TensorBoard and Weights & Biases."""

import hashlib
import importlib.util
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from typing import Any

from copes.config.schema import Config
from copes.config.tables import LoggingSettings
from copes.errors import UserError, first_line
from copes.redaction import redacted
from copes.runs.folder import Run
from copes.runs.storage import writing
from copes.utils.concurrency import Terminated
from copes.utils.imports import require

_WANDB_INTERRUPTED = 255  # Its own exit code for Ctrl-C.


def check_trackers(settings: LoggingSettings) -> None:
    if settings.tensorboard:
        require("tensorboard", "tensorboard")
    if settings.wandb:
        require("wandb", "wandb")


class Trackers(ExitStack):
    """Logs to the trackers that the config asks for. Leaving its `with` block closes them."""

    def __init__(self, config: Config, run: Run) -> None:
        super().__init__()
        self._events = run.folder / "tensorboard"
        self._board: Any = None
        self._wandb: Any = None
        wanted = config.logging.tensorboard
        with ExitStack() as opened:
            if wanted or (wanted is None and importlib.util.find_spec("tensorboard")):
                from torch.utils.tensorboard import SummaryWriter

                with writing(self._events):
                    # Hides what an earlier process logged of steps that are now run again.
                    self._board = SummaryWriter(self._events, purge_step=run.metrics.last_step + 1)
                opened.callback(self._board.close)
            if config.logging.wandb:
                self._wandb = _start_wandb(config, run)
                opened.push(self._finish_wandb)
                # Its own step can only rise, and would drop a row that a resumed run completes.
                self._wandb.define_metric("*", step_metric="step")
            self.push(opened.pop_all())

    def log(self, row: Mapping[str, Any]) -> None:
        scalars = dict(_scalars(row))
        step = int(scalars.pop("step"))
        if self._board is not None:
            with writing(self._events):
                for name, value in scalars.items():
                    self._board.add_scalar(name, value, step)
                self._board.flush()
        if self._wandb is not None:
            self._wandb.log(scalars | {"step": step})

    def _finish_wandb(self, _kind: object, error: BaseException | None, _traceback: object) -> None:
        """W&B shows a run as finished unless its exit code says otherwise."""
        if isinstance(error, Terminated):
            self._wandb.mark_preempting()
        failure = _WANDB_INTERRUPTED if isinstance(error, KeyboardInterrupt) else 1
        self._wandb.finish(exit_code=0 if error is None else failure)


def _start_wandb(config: Config, run: Run) -> Any:
    wandb = require("wandb", "wandb")
    folder = run.folder.resolve()
    try:
        return wandb.init(
            project=config.logging.wandb,
            name=folder.name,
            id=hashlib.sha256(f"{folder}{run.ledger.anchor(0)}".encode()).hexdigest()[:16],
            resume="allow",
            dir=folder,
            config=redacted(config.model_dump(mode="json")),
            # Its metadata has the command line, and its copies of the console and the code have
            # whatever was printed or typed there.
            settings=wandb.Settings(
                x_disable_meta=True, console="off", disable_git=True, save_code=False
            ),
        )
    except wandb.Error as error:
        raise UserError(
            f"Weights & Biases did not start ({first_line(error)}): "
            "run wandb login, set WANDB_MODE=offline, or unset logging.wandb"
        ) from error


def _scalars(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, float]]:
    for name, value in table.items():
        if isinstance(value, Mapping):
            yield from _scalars(value, f"{prefix}{name}/")
        elif isinstance(value, int | float):
            yield prefix + name, value
