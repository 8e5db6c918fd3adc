"""The rewards of the step under way, kept as they arrive."""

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
        self.seconds = 0.0
        """Spent on this step up to its latest member, by this process and earlier ones."""
        # A member whose line is damaged is simply run again.
        for record in self._chain.read()[0]:
            self._note(record["member"], record["reward"], record["tally"], record["seconds"])

    def keep(self, member: int, reward: float, tally: Mapping[str, float], seconds: float) -> None:
        self._chain.append({"member": member, "reward": reward, "tally": tally, "seconds": seconds})
        self._note(member, reward, tally, seconds)

    def _note(self, member: int, reward: float, tally: Mapping[str, float], seconds: float) -> None:
        self.rewards[member] = reward
        self.tally.update(tally)
        self.seconds = seconds
