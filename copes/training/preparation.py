"""All that can be read and checked before an engine starts, the quickest first."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

from copes.config.environment import Functions
from copes.config.features import check_features
from copes.config.plan import RunPlan, open_base, resolve
from copes.config.schema import Config
from copes.config.sizes import FEEDBACK_SIZES
from copes.data.splitting import UsedRows
from copes.engines.preflight import check_gpus
from copes.envs.factory import PromptLengths
from copes.errors import UserError
from copes.kernels import NOISE_FORMAT
from copes.memory import memory_report, with_fitting_slots
from copes.rewards.custom import check_reward
from copes.runs import identity
from copes.runs.ancestry import Ancestry, check_init, how_to_continue, inherited_adapter
from copes.runs.folder import Run, check_unused, is_run
from copes.runs.held_out import settle_validation
from copes.runs.ledger import Header
from copes.runs.problems import Problems, Rows, load_problems, within_context
from copes.runs.scoring import ScoringCode
from copes.runs.storage import Record
from copes.tools.search.indexes import index_folder
from copes.training.example_selection import Examples, select_examples
from copes.training.serving import describe_agent
from copes.utils.imports import require
from copes.workers.pool import Pool
from copes.workers.replica import ReplicaSpec

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class TrainRequest:
    """What the user asked for: a config, and what was passed in Python beside it."""

    config: Config
    functions: Functions = field(default_factory=dict)
    train_rows: Rows | None = None
    validation_rows: Rows | None = None
    command: tuple[str, ...] = ()
    """The words of the command that asked for it, without `--out`."""


@dataclass(frozen=True)
class RunContext:
    plan: RunPlan
    problems: Problems
    spec: ReplicaSpec
    memory: str
    """One line on what a replica needs."""
    agent: Record
    """The tools and how they are called."""
    scoring: ScoringCode
    ancestry: Ancestry
    examples: Examples | None = None
    """The examples that are to be learned before step 1, until they have been."""

    @property
    def config(self) -> Config:
        return self.plan.config

    def on(self, pool: Pool) -> "RunContext":
        """Return the context without what a new run's engine has turned out not to support."""
        plan = self.plan.without_unsupported(pool.sharing_obstacle, pool.reading_obstacle)
        return replace(self, plan=plan)

    def describe_data(self) -> str:
        """Return the start-up line on the model and its problems."""
        train, validation = len(self.problems.train), len(self.problems.validation)
        return (
            f"{self.config.model}, with a context of {self.spec.engine.context_length:,} tokens; "
            f"{train:,} training{f' and {validation:,} validation' if validation else ''} problems"
        )

    def describe_learning(self) -> Iterator[str]:
        """Yield the start-up lines on what trains, and how."""
        config, line = self.config, f"training {self.plan.describe_trainable()}"
        each, problems = config.episodes_per_problem, self.problems.batch_size
        has_steps = config.step_limit != 0 or not config.data.target
        yield f"{line}, with {each * problems:,} episodes a step" if has_steps else line
        if examples := self.examples:
            yield (
                f"the model first learns {len(examples):,} examples, of which "
                f"{len(examples.held_out):,} are held out to decide when to stop"
            )
        if has_steps:
            yield from self.plan.describe_rules()

    def header(self, pool: Pool) -> Header:
        """Return the plan as a new run's ledger stores it."""
        plan, config = self.plan, self.config
        return Header(
            NOISE_FORMAT,
            plan.base.digest() if plan.base.stored else "",
            self.problems.digest,
            identity.fixed_settings(config),
            plan.engine.trainable.state_layout,
            plan.engine.trainable.record(),
            pool.fingerprint,
            feedback_obstacle=plan.feedback_obstacle,
        )


def run_to_resume(folder: Path) -> Run | None:
    """Return the run to resume. One that never measured anything may be replaced by another."""
    if not is_run(folder):
        check_unused(folder)
        return None
    run = Run.open(folder)
    return run if run.ledger.steps or run.metrics.rows else None


def prepare(request: TrainRequest, resume_from: Run | None) -> RunContext:
    config = request.config
    check_features(config)  # The plan checks again, but only after the model has been fetched.
    for module in ("trl", "peft") if config.method == "grpo" else ():
        require(module, "grpo")
    _check_search(config)
    check_gpus("cpu" if config.cluster.address or config.server.urls else config.device)
    ancestry = Ancestry.stored(resume_from) if resume_from else Ancestry.of(config)
    config = ancestry.with_fresh_seed(config)
    if resume_from:
        began = resume_from.ledger.header
        if ancestry.parent and config.adapter.init:  # A feedback term may have raised the rank.
            config = config.with_values("adapter", rank=None)
        config = identity.restore_resolved_settings(config, began)
        settings, has_target = identity.fixed_settings(config), bool(config.data.target)
        identity.check_settings(resume_from.folder, began, settings, has_target)
    problems = _problems(config, request, resume_from, ancestry.rows)
    plan = with_fitting_slots(resume_from.plan(config) if resume_from else _new_plan(config))
    config, spec = plan.config, plan.replica_spec(request.functions)
    if resume_from and config.adapter.init:
        check_init(resume_from, plan, ancestry)
    scoring = ScoringCode.of(spec.environment)
    lengths = PromptLengths(spec.environment)
    problems = within_context(problems, lengths)
    if resume_from is None:
        plan, problems = _with_fewer_groups(plan, problems)
    _check_groups(plan.config, problems)
    if config.patience and not problems.validation:
        raise UserError("patience needs validation: raise data.validation_size, or unset patience")
    check_reward(spec.environment.task, (*problems.train, *problems.validation))
    problems = settle_validation(problems, spec.environment, config.eval.seed, resume_from)
    memory, warnings = memory_report(plan)
    for warning in warnings:
        log.warning("%s", warning)
    agent = describe_agent(lengths.prompter, plan.config, problems.train)
    examples = None
    if config.data.target and not (resume_from and resume_from.ledger.has_learned_examples):
        examples = select_examples(
            problems.train, spec.environment, config.data.target, config.seed
        )
    return RunContext(plan, problems, spec, memory, agent, scoring, ancestry, examples)


def _new_plan(config: Config) -> RunPlan:
    base = open_base(config)
    return resolve(config, base, inherited=inherited_adapter(config, base))


def _problems(
    config: Config, request: TrainRequest, resume_from: Run | None, used: UsedRows
) -> Problems:
    rows = request.train_rows, request.validation_rows
    if resume_from is None:
        return load_problems(config, *rows, used=used)
    if problems := identity.original_problems(resume_from.ledger.header, config, *rows, used):
        return problems
    raise UserError(
        f"{resume_from.folder} began with other problems, because its files or data keys have "
        "changed or because this release reads them differently: set them back or, to train on "
        f"from its last step, {how_to_continue(resume_from, config, request.command)}"
    )


def _check_search(config: Config) -> None:
    """Refuse a missing index now. A replica would notice only after the model was fetched."""
    is_elsewhere = config.search.url or (config.cluster.address and config.search.index)
    if "search" in config.agent.tools and not is_elsewhere:
        index_folder(config.search)


def _with_fewer_groups(plan: RunPlan, problems: Problems) -> tuple[RunPlan, Problems]:
    """Put `auto`'s members in larger groups, if there are too few problems to give each one."""
    config = plan.config
    is_auto = config.has_members and config.auto_sizes >= FEEDBACK_SIZES.keys()
    if not is_auto or problems.batch_size >= config.strategy.groups:
        return plan, problems
    groups = 1 << problems.batch_size.bit_length() - 1  # The population is a power of two.
    config = config.with_values("strategy", group_size=config.strategy.population // groups)
    config = config.model_copy(update={"batch_size": groups})
    return replace(plan, config=config), replace(problems, batch_size=groups)


def _check_groups(config: Config, problems: Problems) -> None:
    if (
        config.has_members
        and config.step_limit != 0
        and problems.batch_size < config.strategy.groups
    ):
        raise UserError(
            f"{config.strategy.groups} groups need a problem each, and there are only "
            f"{problems.batch_size} for training: use group_size = {config.strategy.population}"
        )
