"""When a run ends: after its steps, its GPU-hours, its wall-clock hours or its patience."""

import math
import signal
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from copes.config.schema import Config
from copes.runs.folder import Run
from copes.runs.storage import Record

# Of `max_hours`, this share is kept for shutting down, within these limits in seconds.
CLOSING_SHARE = 0.05
MIN_CLOSING_SECONDS, MAX_CLOSING_SECONDS = 3.0, 120.0
# The next step is expected to take this much longer than the slowest of the recent ones.
STEP_MARGIN = 1.25
RECENT_STEPS = 4


class Deadline:
    """The moment by which this process has to stop working, to be gone within `max_hours`."""

    def __init__(self, max_hours: float | None) -> None:
        seconds = 3600 * (max_hours or math.inf)
        closing = min(max(CLOSING_SHARE * seconds, MIN_CLOSING_SECONDS), MAX_CLOSING_SECONDS)
        self._at = time.monotonic() + max(seconds - closing, seconds / 2)
        self.has_interrupted = False

    def seconds_left(self) -> float:
        return self._at - time.monotonic()

    @contextmanager
    def enforced(self) -> Iterator[None]:
        """Interrupt the main thread as SIGTERM does, if the work within is not done in time."""
        lock, is_done = threading.Lock(), threading.Event()

        def watch() -> None:
            is_done.wait(min(self.seconds_left(), threading.TIMEOUT_MAX))
            with lock:
                if not is_done.is_set():
                    self.has_interrupted = True
                    signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGTERM)

        if math.isfinite(self._at):
            threading.Thread(target=watch, name="copes-deadline", daemon=True).start()
        try:
            yield
        finally:
            with lock:
                is_done.set()


class Budget:
    def __init__(self, config: Config, run: Run, deadline: Deadline | None = None) -> None:
        self._config = config
        self._run = run
        self._deadline = deadline or Deadline(None)
        self._first_step = run.ledger.last_step
        self._is_out_of_time = False

    def cost(self, seconds: float) -> float:
        """Return the GPU-hours of a step that took this long."""
        return seconds * self._config.replicas * self._config.gpus_per_replica / 3600

    def steps_left(self, spent: float | None = None) -> float:
        """Return how many more steps the steps, the GPU-hours and the patience allow.

        No step is begun that the mean so far says would overrun the GPU-hours.
        """
        if self._is_out_of_time or self._is_out_of_patience():
            return 0
        done, limit = self._run.ledger.last_step, self._config.step_limit
        spent = self._run.metrics.gpu_hours if spent is None else spent
        left = math.inf if limit is None else limit - done
        if self._config.gpu_hours is not None and spent > 0:
            left = min(left, math.floor((self._config.gpu_hours - spent) * done / spent))
        return max(left, 0)

    def is_spent(self) -> bool:
        # One step is always begun. If it is cut off, its episodes are kept for the next start.
        if self.steps_left() and self._run.ledger.last_step > self._first_step:
            needed = STEP_MARGIN * _seconds_for_step_and_validation(self._run.metrics.rows)
            self._is_out_of_time = self._deadline.seconds_left() < needed
        return self.steps_left() == 0

    def early_end(self) -> str | None:
        """Return why the run has ended before its last step, and how to go on."""
        if self._is_out_of_time:
            return "another step would pass max_hours: run the same command to go on"
        if self._is_out_of_patience():
            return (
                f"{self._config.patience} validations brought no new best: raise patience to go on"
            )
        return None

    def _is_out_of_patience(self) -> bool:
        metrics, patience = self._run.metrics, self._config.patience
        if patience is None or (best := metrics.best()) is None:
            return False
        later = (row for row in metrics.rows if row["step"] > max(best["step"], 0))
        return sum("validation_score" in row for row in later) >= patience


def _seconds_for_step_and_validation(rows: Sequence[Record]) -> float:
    validations = (row["validation"]["seconds"] for row in reversed(rows) if "validation" in row)
    return float(max(row["seconds"] for row in rows[-RECENT_STEPS:]) + next(validations, 0))
