"""The episodes and the members' rewards of the step under way, kept as they arrive."""

import math
import statistics
import threading
import time
from collections import Counter, defaultdict
from collections.abc import Mapping
from pathlib import Path

from copes.rollouts.jobs import add_up
from copes.runs.storage import Chain, Record
from copes.strategy.shaping import all_equal

MEMBERS = "members.jsonl"
EPISODES = "episodes.jsonl"
# Waiting for the disk at every line would hold up the engine.
SECONDS_BETWEEN_SYNCS = 1.0


class Journal:
    """Its first lines replace the journal of the step before. Any thread may write to it."""

    def __init__(self, folder: Path, anchor: str) -> None:
        self._members = Chain(folder / MEMBERS, anchor)
        self._episodes = Chain(folder / EPISODES, anchor)
        self._lock = threading.Lock()
        self._synced_at: dict[Path, float] = {}
        self._is_closed = False
        self.rewards: dict[int, float] = {}
        self.tally: Counter[str] = Counter()
        self.episodes: defaultdict[int, dict[int, Record]] = defaultdict(dict)
        """By member, and by the problem's position in the batch."""
        # What a damaged line held is simply run again.
        members, episodes = self._members.read()[0], self._episodes.read()[0]
        for record in members:
            self.rewards[record["member"]] = record["reward"]
            self.tally.update(record["tally"])
        for record in episodes:
            self.episodes[record["member"]][record["problem"]] = record
        spent = max((record["seconds"] for record in members + episodes), default=0)
        self._start = time.perf_counter() - spent

    def elapsed(self) -> float:
        """Return the seconds spent on this step, by earlier processes too."""
        return time.perf_counter() - self._start

    def keep_episode(self, member: int, problem: int, episode: Record) -> None:
        """Keep an episode's `reward`, its `tally` and whatever else the record holds."""
        record = {"member": member, "problem": problem, **episode}
        with self._lock:
            self._append(self._episodes, record)
            self.episodes[member][problem] = record

    def keep_member(self, member: int, costs: Mapping[str, float]) -> None:
        """Keep the mean reward of a member whose episodes have all been kept."""
        episodes = self.episodes[member].values()
        tally = add_up([costs, *(each["tally"] for each in episodes)])
        self.keep(member, statistics.fmean(each["reward"] for each in episodes), tally)

    def keep(self, member: int, reward: float, tally: Mapping[str, float]) -> None:
        with self._lock:
            self._append(self._members, {"member": member, "reward": reward, "tally": tally})
            self.rewards[member] = reward
            self.tally.update(tally)

    def informative(self) -> list[int]:
        """Return the positions in the batch of the problems on which members' rewards differed."""
        scored = {
            problem: [reward for reward in given.values() if reward is not None]
            for problem, given in self.by_problem().items()
        }
        return sorted(problem for problem, each in scored.items() if each and not all_equal(each))

    def by_problem(self) -> dict[int, dict[int, float | None]]:
        """Return each problem's rewards by member. That of an unscored episode is None."""
        found: defaultdict[int, dict[int, float | None]] = defaultdict(dict)
        for member, episodes in self.episodes.items():
            for problem, each in episodes.items():
                found[problem][member] = None if "unscored" in each["tally"] else each["reward"]
        return found

    def close(self) -> None:
        """Stop writing: a grader may finish after the run has given up its folder."""
        with self._lock:
            self._is_closed = True

    def _append(self, chain: Chain, record: Record) -> None:
        if not self._is_closed:
            now = self.elapsed()
            is_due = now - self._synced_at.get(chain.path, -math.inf) >= SECONDS_BETWEEN_SYNCS
            chain.append(record | {"seconds": now}, durable=is_due)
            if is_due:
                self._synced_at[chain.path] = now
