"""What a run inherits from the run that it continues: its adapter, and the rows and seeds used."""

import itertools
import json
import os
import shlex
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

from copes.config.plan import RunPlan
from copes.config.schema import Config
from copes.config.trainable import read_init
from copes.data.splitting import NO_ROWS, UsedRows, fingerprint
from copes.errors import UserError
from copes.runs.folder import Run, is_run
from copes.runs.held_out import trained_on
from copes.runs.identity import check_base
from copes.runs.storage import parse, read_lines, replace_file, writing
from copes.weights.adapter import TERM_NAMES, Adapter, factor_name
from copes.weights.checkpoint import Checkpoint
from copes.workers.history import Replay

ANCESTRY = "ancestry.json"


@dataclass(frozen=True)
class Ancestry:
    """It covers every earlier run in the line. A run keeps its own copy, so they may all go."""

    rows: UsedRows = NO_ROWS
    seeds: frozenset[int] = frozenset()
    parent: str | None = None
    """The hash of the header of the run that this one continues."""

    @classmethod
    def of(cls, config: Config) -> Self:
        """Return a new run's, if it starts from a run, or from an export in a run's folder."""
        start = [Path(name) for name in (config.adapter.init, config.model) if name]
        folders = (folder for path in start if path.is_dir() for folder in (path, path.parent))
        if (folder := next(filter(is_run, folders), None)) is None:
            return cls()
        run = Run.open(folder)
        earlier, settings = cls.stored(run), run.ledger.header.settings
        trained = trained_on(run)
        if trained is None and config.data.validation is None and config.data.validation_size != 0:
            raise UserError(
                f"{folder} has no record of the rows that it trained on, so none can be held out: "
                "restore its data, name other rows as data.validation, or set "
                "data.validation_size=0"
            )
        trained = earlier.rows.trained | (trained or frozenset())
        validated = earlier.rows.validated.union(map(fingerprint, run.held_out() or ())) - trained
        seeds = earlier.seeds | {settings[f"{_seeded_table(settings['method'])}.seed"]}
        return cls(UsedRows(trained, validated), seeds, run.ledger.anchor(0))

    @classmethod
    def stored(cls, run: Run) -> Self:
        if not (path := run.folder / ANCESTRY).exists():
            return cls()
        try:
            (stored,) = filter(None, map(parse, read_lines(path)))
            rows = UsedRows(frozenset(stored["trained"]), frozenset(stored["validated"]))
            return cls(rows, frozenset(stored["seeds"]), stored["parent"])
        except (ValueError, KeyError, TypeError):
            raise UserError(f"{path} is damaged: restore it from a copy") from None

    def save(self, run: Run) -> None:
        path = run.folder / ANCESTRY
        if self.parent is None:
            with writing(path):
                path.unlink(missing_ok=True)  # An earlier start may have left it.
            return
        sets = {**self.rows._asdict(), "seeds": self.seeds}
        stored = {"parent": self.parent} | {name: sorted(each) for name, each in sets.items()}
        replace_file(path, json.dumps(stored) + "\n")

    def with_fresh_seed(self, config: Config) -> Config:
        """Skip the seeds that are used up, which would give the same members and games again."""
        table = _seeded_table(config.method)
        seeds = itertools.count(getattr(config, table).seed)
        return config.with_values(table, seed=next(s for s in seeds if s not in self.seeds))


def _seeded_table(method: str) -> str:
    return "grpo" if method == "grpo" else "strategy"


def parent_run(config: Config) -> Run | None:
    """Return the run that `adapter.init` names, if it names one."""
    source = config.adapter.init
    return Run.open(Path(source)) if source and is_run(Path(source)) else None


def inherited_adapter(config: Config, base: Checkpoint) -> Adapter | None:
    """Return the adapter of the run that `adapter.init` names, starting at its last step."""
    if (run := parent_run(config)) is None:
        return None
    adapter, step = run.trainable(), run.ledger.latest
    if not isinstance(adapter, Adapter):
        raise UserError(
            f"{run.folder} trained the model's own weights, so it has no adapter: unset "
            "adapter.init, export the run into a folder inside its own, and set model to that"
        )
    if run.ledger.header.base and base.stored:
        check_base(run.folder, run.ledger.header, base.digest(), config.model)
    replay = Replay(None, adapter, run.history(step))
    trained = {spec.name: replay(spec.name) for spec in adapter.state_layout}
    values = {name: trained[name] for name in TERM_NAMES if name in trained}
    if not any(each.any() for each in values.values()):
        adapter, values = replace(adapter, projection=None, term_rank=0), {}
    for layer in adapter.layers:
        names = (factor_name(layer.module, factor) for factor in "AB")
        values |= dict(zip(names, adapter.factors(layer, trained.__getitem__), strict=True))
    kept = {name: each for name, each in (adapter.initial or {}).items() if name not in TERM_NAMES}
    initial = kept | {name: tensor.contiguous().numpy() for name, tensor in values.items()}
    return replace(adapter, initial=initial or None)


def starting_model(run: Run) -> str:
    """Return what to call the model at a run's step 0."""
    adapter = run.ledger.header.adapter
    return "the starting adapter" if adapter and adapter["initial"] else "the base"


def check_init(run: Run, plan: RunPlan, ancestry: Ancestry) -> None:
    """Refuse another `adapter.init`. The run has a copy of its own, so that one may be gone."""
    began, source = plan.engine.trainable.initial_checksum, plan.config.adapter.init
    if parent := parent_run(plan.config):  # It may have trained further since.
        is_same = parent.ledger.anchor(0) == ancestry.parent
    elif source is not None and os.path.isdir(source):
        is_same = read_init(plan.config, plan.base).initial_checksum == began
    else:
        is_same = bool(began)
    if not is_same:
        raise UserError(
            f"{run.folder} did not begin from the adapter in {source}: "
            "set adapter.init back, or give a new --out"
        )


def how_to_continue(run: Run, config: Config, command: Sequence[str]) -> str:
    """Return the end of a sentence on how to go on from a run whose data has changed.

    `command` is the user's without `--out`, or empty in Python.
    """
    out = _unused_path(run.folder if run.folder.name not in ("", "..") else run.folder.resolve())
    # In there, an export shows which rows it has been trained on.
    export = None if run.ledger.header.adapter else _unused_path(run.folder / "export")
    keys: dict[str, object] = (
        {"model": str(export)} if export else {"adapter.init": str(run.folder)}
    )
    if config.data.validation is None and trained_on(run) is None:
        keys["data.validation_size"] = 0
    if not command:
        first = f"call copes.export({str(run.folder)!r}, {str(export)!r}), and " if export else ""
        return f"{first}call copes.train with out={str(out)!r}, **{keys!r}"
    assignments = (f"{key}={value}" for key, value in keys.items())
    train = [*command, *["--set"] * ("--set" not in command), *assignments, "--out", str(out)]
    commands = [["copes", "export", str(run.folder), str(export)], train] if export else [train]
    return f"run: {' && '.join(map(shlex.join, commands))}"


def _unused_path(path: Path) -> Path:
    numbered = (path.with_name(f"{path.name}-{number}") for number in itertools.count(2))
    return next(each for each in itertools.chain([path], numbered) if not each.exists())
