"""A step's rewards: each member's episodes on its group's problems, each run only once."""

import math
import statistics
from collections import defaultdict
from collections.abc import Sequence
from contextlib import closing
from itertools import starmap

from copes.config.schema import Config
from copes.data.example import Example
from copes.rewards.unscored import fill_unscored
from copes.rollouts.jobs import EpisodeResult, Job
from copes.runs.chain import Record
from copes.runs.journal import Journal
from copes.strategy import Member
from copes.strategy.forks import Fork, Trajectory, fork_credit
from copes.utils import progress
from copes.utils.seeds import derive_seed
from copes.workers.pool import Pool


def score_members(
    pool: Pool,
    members: Sequence[Member],
    batch: Sequence[Example],
    journal: Journal,
    config: Config,
) -> list[float]:
    """Run the episodes that the journal lacks, and return each member's mean reward."""
    plan = _plan(members, batch, journal, config)

    def keep(index: int, position: int, result: EpisodeResult) -> None:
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
            member: Trajectory(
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
    by_member = defaultdict(list)
    for given in journal.by_problem().values():
        for member, reward in zip(given, fill_unscored(list(given.values())), strict=True):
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
            )
            plan.append((member, [dealt[at] for at in missing], job.only(missing)))
    # A group's members share prompts. Dense ones stay in order, which changes the subspace least.
    return sorted(plan, key=lambda entry: entry[0].group) if config.rank else plan
