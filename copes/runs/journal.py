"""The episodes of the step or the validation under way, kept as they arrive."""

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
VALIDATION = "validation.jsonl"
# Waiting for the disk at every line would hold up the engine.
SECONDS_BETWEEN_SYNCS = 1.0


class Journal:
    """The step's finished episodes, in place of the last step's. Any thread may write to it."""

    def __init__(self, folder: Path, anchor: str, episodes_file: str = EPISODES) -> None:
        self._members = Chain(folder / MEMBERS, anchor)
        self._episodes = Chain(folder / episodes_file, anchor)
        self._lock = threading.Lock()
        self._synced_at: dict[Path, float] = {}
        self._is_closed = False
        self.rewards: dict[int, float] = {}
        self.tally: Counter[str] = Counter()
        self.episodes: defaultdict[int, dict[int, Record]] = defaultdict(dict)
        """The finished episodes, by member and then by the problem's position in the batch."""
        # What a damaged line held is simply run again.
        members, episodes = self._members.read()[0], self._episodes.read()[0]
        # A member that was run again has a later line.
        self._kept_members = {record["member"]: record for record in members}
        for record in self._kept_members.values():
            self.rewards[record["member"]] = record["reward"]
            self.tally.update(record["tally"])
        for record in episodes:
            self.episodes[record["member"]][record["problem"]] = record
        spent = max((record["seconds"] for record in members + episodes), default=0)
        self._start = time.perf_counter() - spent

    def forget_incomplete(self, episodes_per_member: int, needs_episodes: bool = True) -> None:
        """Have failed episodes run again, and with `needs_episodes` those that a crash lost.

        After a loss of power, a member's line can outlast the lines of its episodes.
        """
        for member in {*self.episodes, *self.rewards}:
            kept = self.episodes[member]
            failed = [problem for problem, each in kept.items() if "failed" in each["tally"]]
            for problem in failed:
                del kept[problem]
            if member in self.rewards and (
                failed or (needs_episodes and len(kept) < episodes_per_member)
            ):
                del self.rewards[member], self._kept_members[member]
        self.tally = Counter(add_up(record["tally"] for record in self._kept_members.values()))

    @property
    def has_episodes_file(self) -> bool:
        return self._episodes.path.exists()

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
            self._kept_members[member] = {"tally": tally}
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
