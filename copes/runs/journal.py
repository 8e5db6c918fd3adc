"""The rewards of the step under way, kept as they arrive."""

import time
from collections import Counter
from collections.abc import Mapping
from pathlib import Path

from copes.runs.chain import Chain


class Journal:
    """Its first line replaces the journal of the step before."""

    def __init__(self, path: Path, anchor: str) -> None:
        self._chain = Chain(path, anchor)
        self.rewards: dict[int, float] = {}
        self.tally: Counter[str] = Counter()
        # A member whose line is damaged is simply run again.
        records, _ = self._chain.read()
        for record in records:
            self.rewards[record["member"]] = record["reward"]
            self.tally.update(record["tally"])
        self._start = time.perf_counter() - (records[-1]["seconds"] if records else 0)

    def elapsed(self) -> float:
        """Seconds spent on this step, by earlier processes too."""
        return time.perf_counter() - self._start

    def keep(self, member: int, reward: float, tally: Mapping[str, float]) -> None:
        record = {"member": member, "reward": reward, "tally": tally, "seconds": self.elapsed()}
        self._chain.append(record)
        self.rewards[member] = reward
        self.tally.update(tally)
