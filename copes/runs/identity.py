"""What makes a run the run that it is, and so may not change when it is resumed."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from copes.config.schema import Config
from copes.data.digest import data_digest
from copes.data.splitting import NO_ROWS, UsedRows
from copes.errors import UserError
from copes.runs import migrations
from copes.runs.ledger import Header, Ledger
from copes.runs.problems import Problems, Rows, load_problems
from copes.utils.files import check_unchanged

# The model, `adapter.init` and the data are named by content instead, so they may move.
FIXED_KEYS = (
    "method",
    "task",
    "reward",
    "environment",
    "rollout",
    "reward_weights",
    "dtype",
    "context_length",
    "batch_size",
    "revisits",
    "strategy",
    "grpo",
    "feedback",
    "adapter.rank",
    "weights",
    "agent",
    "mcp",
    "speed.cut_loops",
    "python.max_output",
    "search.top_k",
    "search.max_passage",
)
ADJUSTABLE_KEYS = ("strategy.sigma", "strategy.alpha", "strategy.population", "batch_size")
"""An ES run may be resumed with other values of these. Its next step's line records them."""
_GAME_LIBRARIES = ("gem:", "textarena:")


def fixed_settings(config: Config) -> dict[str, Any]:
    is_grpo = config.method == "grpo"
    values = config.model_dump(mode="json", exclude={"strategy" if is_grpo else "grpo"})
    # A user's function is known by its name, so that its file may move or be fixed. What it does
    # is the concern of runs/scoring.py.
    names = [reward.rpartition(":")[2] for reward in config.rewards]
    values["reward"] = names if len(names) > 1 else next(iter(names), config.reward)
    for key in ("environment", "rollout"):
        values[key] = values[key] and values[key].rpartition(":")[2]
    if str(config.environment).startswith(_GAME_LIBRARIES):
        values["environment"] = config.environment  # Libraries have games of the same name.
    if str(config.environment).startswith(("openenv:http:", "openenv:https:")):
        values["environment"] = "openenv"  # Its server may move too.
    values["mcp"] = [[name, *each.tools] for name, each in config.mcp.items()] or None
    values["agent"]["tools"] = [tool.rpartition(":")[2] for tool in config.agent.tools]
    if values.get("strategy", {}).get("perturb_prompt") and not config.adapter.rank:
        values["strategy"]["perturb_prompt"] = None  # The same as unset.
    if "strategy" in values and not config.strategy.fork_credit:
        values["strategy"]["fork_credit"] = None
    return {
        key: value
        for key, value in _dotted(values)
        if key in FIXED_KEYS or key.partition(".")[0] in FIXED_KEYS
    }


def restore_resolved_settings(config: Config, header: Header) -> Config:
    """Return the config with each `auto` as the run with this header settled it."""
    began = header.settings
    has_adapter = began["adapter.rank"] is not None
    suits_server = (
        has_adapter and began["strategy.perturb_prompt"] and not began["feedback.enabled"]
    )
    if config.server.urls and not suits_server:
        how = "shares each prompt among its members" if has_adapter else "has no adapter"
        how = "learns from token feedback" if began["feedback.enabled"] else how
        raise UserError(
            f"this run {how}, so a server would run another algorithm: unset server.url, or give "
            "a new --out"
        )
    for key in config.auto_sizes & began.keys():
        table, _, name = key.rpartition(".")
        size = {name: began[key]}
        config = config.with_values(table, **size) if table else config.model_copy(update=size)
    # A run that began without token feedback goes on without it, whatever was wanted then.
    has_feedback = began["feedback.enabled"]
    if config.feedback.enabled == "auto" or config.method == "feedback" or header.feedback_obstacle:
        config = config.with_values("feedback", enabled=has_feedback)
    for name in ("rank", "kl", "temperature"):
        if getattr(config.feedback, name) is None or not has_feedback:
            config = config.with_values("feedback", **{name: began[f"feedback.{name}"]})
    if config.strategy.fork_gap == "auto":
        config = config.with_values("strategy", fork_gap=began["strategy.fork_gap"])
    if config.adapter.rank in ("auto", None):
        config = config.with_values("adapter", rank=began["adapter.rank"])
    if has_adapter and config.strategy.perturb_prompt is None:
        config = config.with_values("strategy", perturb_prompt=began["strategy.perturb_prompt"])
    return config


def check_settings(
    folder: Path, began: Header, settings: Mapping[str, Any], has_target: bool = False
) -> None:
    adjustable = () if settings["method"] == "grpo" else ADJUSTABLE_KEYS
    fixed = {key: value for key, value in settings.items() if key not in adjustable}
    if began.settings["reward"] is None and settings["task"] == "custom" and has_target:
        # Examples need no reward, so the steps after them may bring one.
        fixed = {
            key: value for key, value in fixed.items() if not key.startswith(("reward", "judge"))
        }
    stored = migrations.with_game_library(began.settings, folder, settings)
    check_unchanged(folder, stored, fixed)


def changed_settings(ledger: Ledger, config: Config) -> dict[str, Any]:
    """Return the adjustable settings whose values are not those of the ledger's last step."""
    before, now = ledger.settings(), fixed_settings(config)
    return {key: now[key] for key in ADJUSTABLE_KEYS if key in now and now[key] != before[key]}


def check_base(folder: Path, began: Header, digest: str, model: str) -> None:
    if digest != began.base:
        raise UserError(
            f"{folder} began from another base model than {model} (digest {began.base[:12]}, "
            f"not {digest[:12]}): name the original"
        )


def original_problems(
    began: Header,
    config: Config,
    train_rows: Rows | None = None,
    validation_rows: Rows | None = None,
    used: UsedRows = NO_ROWS,
) -> Problems | None:
    """Return the problems that a run began with, or None if its data no longer gives them."""
    problems = load_problems(config, train_rows, validation_rows, began.data, used)
    if problems.digest != began.data and (earlier := migrations.reading(began.format, config)):
        config, as_read = earlier
        problems = load_problems(config, train_rows, validation_rows, began.data)
        train, validation = (tuple(map(as_read, s)) for s in (problems.train, problems.validation))
        digest = data_digest(train, validation)
        problems = replace(problems, train=train, validation=validation, digest=digest)
    return problems if problems.digest == began.data else None


def _dotted(tables: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    for name, table in tables.items():
        if isinstance(table, Mapping):
            yield from ((f"{name}.{key}", value) for key, value in table.items())
        else:
            yield name, table
