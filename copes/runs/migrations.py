"""Turns what an earlier release stored into the newest format, as it is read.

No other file knows how the formats differ, and nothing on disk is rewritten. docs/runs.md describes
the newest format, and `tests/fixtures` holds folders of every earlier one.
"""

import tomllib
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from copes.config.schema import Config
from copes.data.columns import Columns
from copes.data.example import Example
from copes.runs.storage import Chain, Record

RUN_FORMAT = 5

# Before format 5, a header or an evaluation left out each of these while it had this value.
_IMPLIED_SETTINGS: Record = dict.fromkeys(
    (
        "adapter.rank",
        "agent.format_penalty",
        "agent.keep_turns",
        "agent.max_turn_tokens",
        "agent.max_turns",
        "agent.partial_credit",
        "agent.return_direct",
        "agent.schema",
        "agent.shown_errors",
        "agent.stop",
        "environment",
        "feedback.kl",
        "feedback.rank",
        "feedback.temperature",
        "mcp",
        "revisits",
        "reward_weights",
        "rollout",
        "strategy.fork_credit",
        "strategy.fork_gap",
        "strategy.group_size",
        "strategy.max_distance",
        "strategy.perturb_prompt",
        "strategy.rank",
    )
) | {"feedback.enabled": False, "grpo.push": False}
# These told an earlier release which of its behaviours to keep.
_DROPPED_SETTINGS = ("data.reading", "features")


def settings(stored: Mapping[str, Any]) -> Record:
    """Return the settings of a ledger's header or an evaluation, with every key that they imply."""
    kept = {key: value for key, value in stored.items() if key not in _DROPPED_SETTINGS}
    return _IMPLIED_SETTINGS | kept


def with_game_library(stored: Mapping[str, Any], folder: Path, now: Mapping[str, Any]) -> Record:
    """Return the settings with a library's game named in full.

    Before format 5, only the name's last part was stored. A run's config has all of it, and an
    evaluation is taken to be of the game that is named `now`.
    """
    named = str(now.get("environment"))
    with suppress(OSError, ValueError):
        named = str(tomllib.loads((folder / "config.toml").read_text()).get("environment"))
    is_game = named.startswith(("gem:", "textarena:"))
    is_short = is_game and stored.get("environment") == named.rpartition(":")[2]
    return {**stored, "environment": named} if is_short else dict(stored)


def reading(run_format: int, config: Config) -> tuple[Config, Callable[[Example], Example]] | None:
    """Return a config, and a change to each of its problems, that read rows as a release did.

    The first release dropped a chat's system turn, and took a custom task's gold that is a list for
    several right answers.
    """
    if run_format > 1:
        return None
    ignored = (*config.data.ignore_columns, "system")
    data = config.data.model_copy(update={"ignore_columns": ignored})
    columns = Columns(config.task, data)

    def as_read(example: Example) -> Example:
        if config.task != "custom" or not example.row:
            return example
        return replace(example, answers=columns.answers(example.row), gold=None)

    return config.model_copy(update={"data": data}), as_read


def adapter(record: Record) -> Record:
    """Return a header's adapter. Before format 5, none had a feedback term."""
    return {"projection": None, "term_rank": 0} | record


def step_line(line: Record) -> Record:
    """Return a ledger's step.

    Before format 5, GRPO's had no update and implied its snapshot, and only rewards showed whether
    members had behaved differently.
    """
    if sizes := line.get("sizes"):
        line = line | {"sizes": {"varied": sizes["informative"]} | sizes}
    if line["update"] is not None:
        return line
    tensors = {"file": f"snapshots/step-{line['step']:06}.safetensors", "checksum": None}
    return line | {"update": {"tensors": tensors}}


def journal_line(line: Record) -> Record:
    """Return a journal's line with a whole `episode`. Before format 5 it had only a tally."""
    return {"episode": _episode(line), "seconds": line["seconds"]} if "tally" in line else line


def summed_episodes(folder: Path, anchor: str, settings: Mapping[str, Any]) -> list[Record]:
    """Return journal lines for the members of which the first release kept only the sums."""
    if settings["method"] != "es":
        return []
    members = Chain(folder / "members.jsonl", anchor).read()[0]
    # Later releases wrote that file too, without this key, and kept the episodes beside it.
    return [
        line
        for each in members
        if "time.other" in each["tally"]
        for line in _as_equal_episodes(each)
    ]


def _as_equal_episodes(member: Record) -> Iterator[Record]:
    """Yield episodes that have a member's mean reward and score. The first has its counts."""
    tally, count = member["tally"], member["tally"]["episodes"]
    stops = [name for name in tally if name.startswith("stops.") for _ in range(tally[name])]
    counts = {name: value for name, value in tally.items() if not name.startswith("stops.")}
    means = {n: v / count for n, v in tally.items() if n == "score" or n.startswith("metrics.")}
    for problem, stop in enumerate(stops):
        own = ({} if problem else counts) | means | {stop: 1}
        yield member | {"problem": problem, "tally": own}


def _episode(line: Record) -> Record:
    tally, whole = line["tally"], line.get("trajectory", {})

    def table(prefix: str) -> Record:
        return {n.removeprefix(prefix): v for n, v in tally.items() if n.startswith(prefix)}

    grade = {
        "extracted": whole.get("extracted", ""),
        "score": tally["score"],
        "reward": line["reward"],
        "metrics": table("metrics."),
        "applies": "unscored" not in tally,
    }
    episode = {
        "place": [line["problem"], line["member"]],
        "grade": grade | {key: whole[key] for key in ("correct", "extra") if key in whole},
        "stop": next(iter(table("stops.")), None),
        "calls": table("tool_calls."),
        "invalid_calls": tally.get("invalid_calls"),
        "tokens": table("tokens."),
        "retries": tally.get("retries"),
        "forks": line.get("forks"),
        "transcript": [[each["role"], each["text"]] for each in whole.get("transcript", ())],
        "turns": [[t["action"], t["reward"], t["observation"]] for t in whole.get("turns", ())],
        "reset_seed": whole.get("seed"),
    }
    return {name: value for name, value in episode.items() if value not in (None, [])}
