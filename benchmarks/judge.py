"""What a judge costs, how often it misleads, and what a model learns from one.

python -m benchmarks.judge tokens
python -m benchmarks.judge verdicts [--trials 2000]
python -m benchmarks.judge routing --data DATA --out FOLDER [--seed 0]

Every judge here is a stand-in on loopback, which follows a rule and is no model.
"""

import argparse
import json
import random
from collections import Counter
from contextlib import closing
from pathlib import Path
from statistics import fmean

from benchmarks.learning.tasks import MODEL, TASKS
from benchmarks.learning.trial import Trial
from copes.engines.tokenizer import load_tokenizer
from copes.rewards.judge.client import Judge
from copes.rewards.judge.prompt import request_messages
from copes.rewards.judge.settings import JudgeSettings
from copes.training.launch import launch
from copes.utils.progress import log_to_stderr
from tests.support import hashed_task
from tests.support.judges import LoopbackJudge, share_of_false_verdicts

GROUP = 32
# On the judge's scale of 0 to 10: a right answer's gain, the first place's bonus, and the noise.
RIGHT, FIRST_PLACE, NOISE = 4, 2, 1.5
# The licence's words stand for prompts and answers, since they never change.
WORDS = (Path(__file__).parents[1] / "LICENSE").read_text().split()


def text(words: int, seed: int) -> str:
    start = random.Random(seed).randrange(len(WORDS) - words)
    return " ".join(WORDS[start : start + words])


def tokens(_: argparse.Namespace) -> None:
    """Count the tokens of a group's one request, and of a request for each of its episodes."""
    tokenizer = load_tokenizer(MODEL)

    def count(text: str) -> int:
        return len(tokenizer.encode(text))

    print("| prompt | answer | one request | separate requests | ratio |\n" + "| ---: " * 5 + "|")
    for prompt_words, answer_words in ((300, 30), (1200, 30), (1200, 120), (1200, 400)):
        prompt = {"role": "user", "content": text(prompt_words, -1)}
        answers = [f"{n}. {text(answer_words, n)}" for n in range(GROUP)]
        group = [[prompt, {"role": "assistant", "content": each}] for each in answers]
        with (
            LoopbackJudge(count_tokens=count) as server,
            closing(Judge(JudgeSettings(**server.settings), ())) as judge,
        ):
            judge.compare(group, 0, usage := Counter[str]())
        alone = (request_messages(server.settings["rubric"], [each]) for each in group)
        # Either way, the judge writes the same for each episode.
        written = usage["judge.completion_tokens"]
        together = usage["judge.prompt_tokens"] + written
        apart = sum(count(message["content"]) for each in alone for message in each) + written
        sizes = count(prompt["content"]), round(fmean(map(count, answers))), together, apart
        print(f"| {' | '.join(f'{size:,}' for size in sizes)} | {together / apart:.3f} |")


def verdicts(options: argparse.Namespace) -> None:
    """Print the share of runs that a judge which answers at random gets called better or worse."""
    judges = {
        "any score": lambda luck, place: luck.randint(0, 10),
        "0 or 10": lambda luck, place: luck.choice((0, 10)),
        "any score, and likes the first place": lambda luck, place: (
            luck.randint(0, 7) + 3 * (not place)
        ),
    }
    sizes = (10, 30, 100, 300)
    print(f"| judge | {' | '.join(map(str, sizes))} |\n| --- |" + " ---: |" * len(sizes))
    for name, rule in judges.items():
        shares = (share_of_false_verdicts(rule, size, options.trials) for size in sizes)
        print(f"| {name} | {' | '.join(f'{share:.1%}' for share in shares)} |", flush=True)


def routing(options: argparse.Namespace) -> None:
    """Train on the banking task with the true reward, and with a noisy judge that knows it."""
    log_to_stderr()
    task = TASKS["banking"]
    task_keys, rows = task.setup(options.data, options.out / "task", "test")
    files = (options.out / "task").glob("*.jsonl")
    gold = {row["question"]: row["answer"] for file in files for row in hashed_task.lines(file)}

    def is_right(messages: list[dict[str, str]]) -> bool:
        asked = messages[0]["content"].rpartition("Request: ")[2].removesuffix("\nTool:")
        return messages[-1]["content"].strip() == gold[asked]

    def rule(messages: list[dict[str, str]], place: int) -> int:
        noise = random.Random(json.dumps([messages, place, options.seed])).gauss(0, NOISE)
        score = 2 + RIGHT * is_right(messages) + FIRST_PLACE * (place == 0) + noise
        return min(max(round(score), 0), 10)

    def gain(name: str, keys: dict[str, object]) -> float:
        config = Trial("banking", "auto", "test").request((keys, rows)).config
        assert bool(config.reward) != bool(config.judge.rubric)
        steps = int(task.episodes // (config.batch_size * config.episodes_per_problem))
        changes = (f"steps={steps}", f"validate_every={steps}", "data.subject_column=answer")
        trial = Trial("banking", "auto", "test", options.seed, changes)
        run = launch(trial.request((keys, rows)), options.out / f"{name}-{options.seed}")
        base, last = (
            fmean(is_right(each["messages"]) for each in run.trajectories(step, "validation"))
            for step in (0, steps)
        )
        episodes = sum(row.get("episodes", 0) for row in run.metrics.rows)
        print(f"{name}: accuracy {base:.3f} to {last:.3f} in {episodes:,} episodes", flush=True)
        return last - base

    with LoopbackJudge(rule) as server:
        judged = gain("judge", task_keys | {"reward": None, "judge": server.settings})
    print(f"the judge's gain is {judged / gain('reward', task_keys):.0%} of the true reward's")


def main() -> None:
    commands = {each.__name__: each for each in (tokens, verdicts, routing)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("command", choices=commands)
    parser.add_argument("--trials", type=int, default=2000)
    parser.add_argument("--data", type=Path, help="the folder that holds routing/")
    parser.add_argument("--out", type=Path, default=Path("runs/judge"))
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if options.command == "routing" and not options.data:
        parser.error("routing needs --data")
    commands[options.command](options)


if __name__ == "__main__":
    main()
