"""The step loop of CoPES, and the scoring of a step's members."""

import logging
import math
import statistics
import time
from collections import defaultdict
from collections.abc import Sequence
from contextlib import closing
from itertools import starmap
from typing import Any

from copes.config.features import has_slots
from copes.config.schema import Config
from copes.data.example import Example
from copes.rewards.protocol import fill_groups
from copes.rollouts.failures import FailureLimit
from copes.rollouts.jobs import EpisodeResult, Job
from copes.runs.folder import Run
from copes.runs.identity import changed_settings
from copes.runs.journal import Journal
from copes.runs.storage import Record
from copes.strategy import Member, Update
from copes.strategy.forks import Fork, ForkedEpisode, fork_credit
from copes.strategy.step_size import StepSizes
from copes.training.controller import Controller
from copes.training.curriculum import Curriculum
from copes.training.preparation import RunContext
from copes.training.recorder import Recorder
from copes.utils import progress
from copes.utils.seeds import derive_seed
from copes.workers.pool import Pool

log = logging.getLogger(__name__)


def score_members(
    pool: Pool,
    members: Sequence[Member],
    batch: Sequence[Example],
    journal: Journal,
    config: Config,
) -> list[float]:
    """Run the episodes that the journal lacks, and return each member's mean reward."""
    strategy, share = config.strategy, len(batch) // config.strategy.groups
    # The first release kept no episodes, and its updates need only the members' rewards.
    needs_episodes = strategy.has_auto_sizes or strategy.credits_forks or config.revisits
    journal.forget_incomplete(
        share, bool(needs_episodes or journal.has_episodes_file or "unscored" in journal.tally)
    )
    plan = _plan(members, batch, journal, config)
    failures = FailureLimit(len(members) * share, config.failures.max_share)

    def keep(index: int, position: int, result: EpisodeResult) -> None:
        failures.add(result.failure)
        member, problems, job = plan[index]
        record: Record = {"reward": result.grade.reward, "tally": result.tally()}
        if config.strategy.credits_forks:
            record["forks"] = result.forks
        whole = {"trajectory": result.record(job.examples[position])} if result.transcript else {}
        journal.keep_episode(member.index, problems[position], record | whole)

    label = f"step {members[0].step + 1}"
    with closing(journal), progress.counting(label, len(members), len(journal.rewards)) as advance:
        for index, result in pool.run([job for _, _, job in plan], keep):
            journal.keep_member(plan[index][0].index, result.costs)
            advance()
    filled = _with_unscored_filled(journal) if "unscored" in journal.tally else {}
    rewards = journal.rewards | filled
    return [rewards[member.index] for member in members]


def credit_members(members: Sequence[Member], journal: Journal) -> list[float]:
    """Return each member's credit at forks, over its problems. An unscored episode has none."""
    credits = defaultdict(list)
    for problem, rewards in journal.by_problem().items():
        episodes = {
            member: ForkedEpisode(
                reward, list(starmap(Fork, journal.episodes[member][problem]["forks"]))
            )
            for member, reward in rewards.items()
            if reward is not None
        }
        for member, credit in fork_credit(episodes).items():
            credits[member].append(credit)
    return [math.fsum(credits[member.index]) for member in members]


def trajectories(journal: Journal) -> list[Record]:
    """Return the episodes that were kept whole, by member and problem."""
    by_member = (sorted(episodes.items()) for _, episodes in sorted(journal.episodes.items()))
    return [each["trajectory"] for pairs in by_member for _, each in pairs if "trajectory" in each]


def _with_unscored_filled(journal: Journal) -> dict[int, float]:
    """Return the members' mean rewards, in which an unscored episode neither helps nor harms."""
    by_member, problems = defaultdict(list), journal.by_problem().values()
    filled = fill_groups([list(given.values()) for given in problems], "failed" in journal.tally)
    for given, rewards in zip(problems, filled, strict=True):
        for member, reward in zip(given, rewards, strict=True):
            by_member[member].append(reward)
    return {member: statistics.fmean(rewards) for member, rewards in by_member.items()}


def _plan(
    members: Sequence[Member], batch: Sequence[Example], journal: Journal, config: Config
) -> list[tuple[Member, list[int], Job]]:
    """Return each member that has no reward yet, its missing problems and their job."""
    groups, plan = config.strategy.groups, []
    share = len(batch) // groups
    # A problem's seed is the same for every member, so that luck does not tell them apart.
    seed, step = config.strategy.seed, members[0].step
    seeds = [derive_seed(seed, "episode", step, problem) for problem in range(len(batch))]
    for member in members:
        if member.index not in journal.rewards:
            dealt = range(member.group, groups * share, groups)
            missing = [at for at in range(share) if dealt[at] not in journal.episodes[member.index]]
            job = Job(
                tuple(batch[problem] for problem in dealt),
                member,
                seeds=tuple(seeds[problem] for problem in dealt),
                transcripts=max(config.logging.trajectories - member.index * share, 0),
                perturb_prompt=not config.strategy.base_reads_prompt,
                shares_batch=has_slots(config),
            )
            plan.append((member, [dealt[at] for at in missing], job.only(missing)))
    # A group's members share prompts. Dense ones stay in order, which changes the subspace least.
    return sorted(plan, key=lambda entry: entry[0].group) if has_slots(config) else plan


class Evolution:
    def __init__(self, context: RunContext, run: Run, pool: Pool, recorder: Recorder) -> None:
        self.context = context
        self.run = run
        self.pool = pool
        self.recorder = recorder
        self.controller = Controller(context.plan.strategy, run.ledger)
        self.curriculum = Curriculum(context.problems, run.ledger, context.config.revisits)
        self.changed = changed_settings(run.ledger, context.config)

    def train(self) -> None:
        self.run.ledger.append_checksum(self.pool.checksum)
        self.recorder.catch_up(self.pool, self.measures)
        for key, value in self.changed.items():
            log.info("%s goes from %s to %s", key, self.run.ledger.settings()[key], value)
        while not self.recorder.budget.is_spent():
            self.controller.probe(self.pool, self.context.problems)
            self.run_step(self.run.ledger.last_step + 1)
            self.snapshot_if_due()
        self.recorder.catch_up(self.pool, self.measures)  # A run that time has ended is validated.

    def run_step(self, step: int) -> None:
        """Ask, score, tell and apply: the paper's Algorithm 1."""
        journal, batch = self.run.journal(step, self.changed), self.curriculum.batch(step)
        sigma = self.controller.sigma(self.changed)
        members = self.controller.strategy(sigma).ask(step - 1)
        rewards = score_members(self.pool, members, batch, journal, self.context.config)
        self.run.keep_trajectories(step, "training", trajectories(journal))
        informative = journal.informative()
        sizes = self.controller.sizes(sigma, len(informative), len(batch))
        is_credited = self.context.config.strategy.credits_forks
        fitness = credit_members(members, journal) if is_credited else rewards
        update = self.controller.update(members, fitness, sizes)
        self.commit(rewards, update, informative, sizes)  # Durable before any replica moves.
        kept = self.apply(update, journal)
        measures = {"update_kept": kept, **self.measures(step, journal)}
        self.recorder.record(self.pool, journal.elapsed(), journal.tally, **measures)

    def measures(self, step: int, journal: Journal) -> dict[str, Any]:
        """Return what the metrics show of a step that is in the ledger."""
        problems = len(journal.by_problem())
        shown = {"informative": len(journal.informative()) / problems} if problems else {}
        return shown | self.controller.measures(step)

    def commit(
        self, rewards: list[float], update: Update, informative: list[int], sizes: StepSizes
    ) -> None:
        """Write the step's line of the ledger, with only those keys that this run needs."""
        to_revisit = informative if self.context.config.revisits else ()
        chosen = sizes if self.context.config.strategy.has_auto_sizes else None
        self.run.ledger.append_step(rewards, update, to_revisit, self.changed, chosen)
        self.changed = {}

    def apply(self, update: Update, journal: Journal) -> float:
        """Move every replica, and return the share of the update that rounding kept."""
        start = time.perf_counter()
        applied = self.pool.apply(update)
        journal.tally.update({"time.weights": (time.perf_counter() - start) * self.pool.size})
        self.run.ledger.append_checksum(applied.checksum)
        return applied.kept

    def snapshot_if_due(self) -> None:
        settings = self.context.config.snapshots
        if settings.every and self.run.ledger.last_step % settings.every == 0:
            self.run.take_snapshot(self.pool.tensor)
            self.run.snapshots.prune(settings.keep)
