"""One quickstart step, from a driver written as the public ES trainers are to CoPES's own.

    python benchmarks/step.py [--engine vllm] [--population 8] [--quick] [KEY=VALUE ...]

Each row turns on one more measure. So that every row generates the same tokens, the baseline's
torch noise goes into a scratch copy of the weights, and the engine is given CoPES's member off the
clock. `--quick` gives the first and last rows, and scales the first up from two members, since each
costs the baseline the same. That row's tokens are those of the two.
"""

import argparse
import re
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import torch

from copes import CoPES, Member
from copes.config.loading import load_config, parse_overrides
from copes.config.plan import resolve
from copes.data.example import Example
from copes.envs.episode import Conversation
from copes.envs.factory import EnvironmentFactory
from copes.rollouts.episode import Episode, tally_of
from copes.rollouts.jobs import Job
from copes.runs.problems import load_problems
from copes.tools.protocol import Tool, ToolResult
from copes.training.measures import TIME_PARTS
from copes.utils.progress import Stopwatch
from copes.weights.checkpoint import Checkpoint
from copes.weights.trained import read_base
from copes.workers.history import History
from copes.workers.pool import LocalPool
from copes.workers.replica import Replica, ReplicaSpec

MEASURES = ("prefix cache", "kernels", "warm sandbox", "no barrier", "tool cache", "drafts")


class NewInterpreter:
    """It has no sandbox, so it is given plain arithmetic only; the real tool does the rest."""

    def __init__(self, tool: Tool) -> None:
        self.name, self._tool = tool.name, tool

    def call(self, arguments: Mapping[str, Any]) -> ToolResult:
        if not re.fullmatch(r"[1-9]\d{0,8}( *[-+*] *[1-9]\d{0,8}){0,9}", arguments["code"]):
            return self._tool.call(arguments)
        command = [sys.executable, "-c", f"print({arguments['code']})"]
        return ToolResult(True, subprocess.check_output(command, text=True))


def add_noise(tensors: Sequence[torch.Tensor], seed: int, scale: float) -> None:
    generator = torch.Generator(tensors[0].device).manual_seed(seed)
    for tensor in tensors:
        tensor.add_(torch.empty_like(tensor).normal_(generator=generator), alpha=scale)
    if tensors[0].is_cuda:
        torch.cuda.synchronize()


def in_lockstep(replica: Replica, batch: Sequence[Example], watch: Stopwatch) -> list[Episode]:
    """A barrier after each turn and after its tool calls; grading in series at the end."""
    episodes = [Conversation(replica.environments.agent, example) for example in batch]
    while running := [episode for episode in episodes if episode.stop is None]:
        with watch.timing("generation"):
            for key, episode in enumerate(running):
                replica.engine.submit(key, episode.request())
            completions = {}
            while len(completions) < len(running):
                completions.update(replica.engine.step())
        with watch.timing("tools"), ThreadPoolExecutor(len(running)) as threads:
            for key, episode in enumerate(running):
                episode.add_completion(completions[key])
            list(threads.map(Conversation.act, [each for each in running if each.stop is None]))
    with watch.timing("grading"):
        results = []
        for example, episode in zip(batch, episodes, strict=True):
            grade = replica.environments.task.grade(example, episode.outputs, bool(episode.calls))
            results.append(Episode.of(episode, grade, transcript=False, token_ids=False))
        return results


def score(
    replica: Replica, job: Job, on: Sequence[str], scratch: list[torch.Tensor], watch: Stopwatch
) -> list[Episode]:
    member = job.member
    assert member is not None
    if "no barrier" in on:
        start, timed = time.perf_counter(), 0.0
        ((_, outcome),) = LocalPool(replica).run([job])
        for part in TIME_PARTS:
            watch.seconds[part] += tally_of(outcome).get(f"time.{part}", 0)
            timed += tally_of(outcome).get(f"time.{part}", 0)
        watch.seconds["other"] += time.perf_counter() - start - timed
        return outcome
    if "kernels" not in on:
        replica.engine.perturb(member)
    with watch.timing("weights"):
        if "kernels" in on:
            replica.engine.perturb(member)
        else:
            add_noise(scratch, member.seed, member.scale)
            add_noise(scratch, member.seed, -member.scale)
    return in_lockstep(replica, job.examples, watch)


def one_step(
    replica: Replica,
    strategy: CoPES,
    batch: tuple[Example, ...],
    on: Sequence[str],
    scratch: list[torch.Tensor],
    timed: int,
) -> tuple[dict[str, float], list[list[Episode]]]:
    """Run the first `timed` members; return the seconds for all, and those members' outcomes."""
    population = strategy.ask(0)
    watch, members = Stopwatch(), population[:timed]
    outcomes = [score(replica, Job(batch, member), on, scratch, watch) for member in members]
    with watch.timing("weights"):
        if "kernels" in on:
            replica.apply(strategy.tell(members, range(len(members))))
        else:
            for member in members:
                add_noise(scratch, member.seed, strategy.settings.alpha)
    for part in watch.seconds:
        watch.seconds[part] *= len(population) / len(members)
    return watch.seconds, outcomes


def warmed_up(spec: ReplicaSpec, member: Member, batch: tuple[Example, ...]) -> Replica:
    replica = Replica(spec, History())
    list(LocalPool(replica).run([Job(batch, member)]))
    return replica


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--engine", choices=["transformers", "vllm"], default="transformers")
    parser.add_argument("--population", type=int, default=8)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE")
    options = parser.parse_args()
    overrides = parse_overrides([f"engine={options.engine}", *options.overrides])
    config = load_config("quickstart", overrides)
    base, problems = Checkpoint.open(config.model), load_problems(config)
    spec = resolve(config, base).replica_spec()
    # An update too small to move a weight costs as much as any, and leaves the next row the same.
    strategy = CoPES(options.population, config.strategy.subspaces, config.strategy.sigma, 1e-20)
    device = "cuda" if torch.cuda.is_available() else "cpu"
    scratch = [tensor.to(device) for tensor in read_base(base, spec.engine.layout).values()]

    print("| driver | seconds | speed-up | weights | tools | not generating | tokens | changed |")
    print("| --- " * 8 + "|")
    replica, started_with, baseline = None, None, None
    # Only the transformers engine has drafts, which are the last measure.
    available = len(MEASURES) - (options.engine == "vllm")
    for count in (0, available) if options.quick else range(available + 1):
        on = MEASURES[:count]
        engine = replace(spec.engine, prefix_cache="prefix cache" in on, drafts="drafts" in on)
        if replica is None or engine != started_with:
            if replica is not None:
                replica.close()
            replica = warmed_up(replace(spec, engine=engine), strategy.ask(1)[0], problems.batch(2))
            started_with = engine
        with EnvironmentFactory(
            replace(spec.environment, tool_cache="tool cache" in on)
        ) as environment:
            replica.environments, tools = environment, environment.agent.tools
            tools["python"].call({"code": "1"})
            if "warm sandbox" not in on:
                tools["python"] = NewInterpreter(tools["python"])
            timed = 2 if options.quick and not on else options.population
            seconds, outcomes = one_step(replica, strategy, problems.batch(1), on, scratch, timed)
        total = sum(seconds.values())
        results = [result for outcome in outcomes for result in outcome]
        baseline = baseline or (total, results)
        other = sum(
            a.grade.reward != b.grade.reward for a, b in zip(results, baseline[1], strict=False)
        )
        print(
            f"| {f'+ {on[-1]}' if on else 'baseline'} | {total:.1f} | {baseline[0] / total:.1f} "
            f"| {seconds['weights']:.2f} s | {seconds['tools']:.2f} s "
            f"| {1 - seconds['generation'] / total:.1%} "
            f"| {sum(result.tokens['generated'] for result in results)} "
            f"| {other} of {len(baseline[1])} |",
            flush=True,
        )
    print(f"\n{replica.description}; {options.population} members, batch {problems.batch_size}")
    replica.close()


if __name__ == "__main__":
    main()
