"""Resolves a config into one frozen plan: what trains, on which engine, and in which slots.

Training, the dry run and evaluation all start from the plan, so none can describe another method.
"""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from copes.config.environment import NO_FUNCTIONS, Functions, environment_spec
from copes.config.features import (
    check_features,
    choose_engine,
    has_slots,
    is_vllm_wanted,
    trains_adapter,
)
from copes.config.feedback import settle_feedback, without_feedback
from copes.config.schema import Config
from copes.config.trainable import (
    continued_adapter,
    frozen_dtype,
    new_trainable,
    with_implied_adapter,
    with_inherited_rank,
)
from copes.engines.protocol import EngineSpec, FeedbackSpec, Fingerprint, SlotSpec
from copes.errors import UserError
from copes.strategy.settings import StrategySettings
from copes.weights.adapter import Adapter
from copes.weights.checkpoint import Checkpoint
from copes.weights.trainable import Trainable
from copes.weights.trained import depth_of
from copes.workers.replica import ReplicaSpec

DEFAULT_SLOTS = 128
# Members who share their tokens need more of them to fill a batch.
SLOTS_AT_FORKS = 1024
# With this `fork_gap`, the least likely candidate has a twentieth of the best one's probability.
AUTO_FORK_GAP = 3.0

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class StoredPlan:
    """What a run's folder holds of its plan, beside the settings that it resolved."""

    trainable: Trainable
    has_feedback: bool
    fingerprint: Fingerprint | None
    """What the base has to compute, where its weights cannot show that it is the run's."""


@dataclass(frozen=True)
class RunPlan:
    config: Config
    """The user's, with a value in the place of each `auto` that a run settles once."""
    base: Checkpoint
    engine: EngineSpec
    is_sharing_optional: bool = False
    """Whether members may read the prompt themselves, if the engine cannot share it."""
    is_new: bool = True
    feedback_obstacle: str | None = None
    """The reason why a new run has members alone, although token feedback was wanted."""

    @property
    def adapter(self) -> Adapter | None:
        trainable = self.engine.trainable
        return trainable if isinstance(trainable, Adapter) else None

    @property
    def member_slots(self) -> int:
        """How many members share the engine's batch, or 0 if they take turns in its weights."""
        return _member_slots(self.config) if self.engine.slots and has_slots(self.config) else 0

    @property
    def strategy(self) -> StrategySettings:
        """The settings that make the members. An adapter's have dense noise, which lies on B."""
        strategy = self.config.strategy
        return strategy.model_copy(update={"rank": None}) if self.adapter else strategy

    @property
    def revisits(self) -> int | None:
        """The steps for which a problem may stay in the batch. GRPO always takes fresh ones."""
        return None if self.config.method == "grpo" else self.config.revisits

    def with_member_slots(self, count: int) -> "RunPlan":
        return self._with_config(self.config.with_values("speed", member_slots=count))

    def without_unsupported(
        self, sharing_obstacle: str | None, reading_obstacle: str | None
    ) -> "RunPlan":
        """Return the plan that an engine with these obstacles can run. Only a new run gives way."""
        plan, slots = self, self.engine.slots
        if sharing_obstacle and slots and slots.shares_prompt:
            if not self.is_sharing_optional:
                raise UserError(
                    f"this run's members share the prompt, which this vLLM cannot do "
                    f"({sharing_obstacle}): set engine=transformers, or start a run with "
                    "strategy.perturb_prompt=true"
                )
            log.warning(
                "each member reads the prompt, since vLLM cannot share it here (%s)",
                sharing_obstacle,
            )
            plan = plan._with_config(plan.config.with_values("strategy", perturb_prompt=True))
        if reading_obstacle and self.engine.feedback:
            if not self.is_new:
                raise UserError(
                    f"this run learns from token feedback, which is not possible here, since "
                    f"{reading_obstacle}: use the engine that began it, or give a new --out"
                )
            config = without_feedback(plan.config, reading_obstacle)
            engine = replace(plan.engine, feedback=None)
            plan = replace(plan, config=config, engine=engine, feedback_obstacle=reading_obstacle)
        return plan

    def replica_spec(self, functions: Functions = NO_FUNCTIONS) -> ReplicaSpec:
        environment = environment_spec(self.config, self.base, functions, self.adapter)
        return ReplicaSpec(self.engine, environment, self.config.failures)

    def describe_trainable(self) -> str:
        """Return what trains, in words for the start-up lines."""
        size = sum(spec.size for spec in self.engine.trainable.state_layout)
        if self.config.method == "grpo":  # The pool's own line counts GRPO's parameters.
            return "LoRA adapters by GRPO" if self.config.grpo.lora else "the weights by GRPO"
        if self.adapter is None:
            return f"{size:,} of the model's own parameters"
        base = f" over a quantised model ({self.base.quantisation})" * bool(self.base.quantisation)
        return f"a LoRA adapter of {size:,} parameters{base}"

    def describe_rules(self) -> Iterator[str]:
        """Yield a start-up line for token feedback and one for evolution, if the run has them."""
        config = self.config
        if feedback := self.engine.feedback:
            yield (
                f"token feedback trains {_describe_layers([feedback.projection.module])} at rank "
                f"{feedback.rank} on every token that the model writes"
            )
        if not config.has_members:
            return
        trained, population = "the weights", config.strategy.population
        if adapter := self.adapter:
            modules = [each.module for each in adapter.layers if each.module not in adapter.frozen]
            trained = f"{_describe_layers(modules)} at rank {adapter.lora_rank}"
        elif config.strategy.rank:
            trained = f"the weight matrices with noise of rank {config.strategy.rank}"
        line = f"evolution trains {trained}, by comparing {population:,} perturbed models in a step"
        if 0 < self.member_slots < population and not self.engine.server:
            line += f", {self.member_slots} at a time"
        if gap := config.strategy.gap:
            line += f", which choose within {gap} logits of the best token"
        if feedback and config.strategy.alpha == "auto":
            line += ", once token feedback has levelled off"
        yield line

    def _with_config(self, config: Config) -> "RunPlan":
        return replace(self, config=config, engine=replace(self.engine, slots=_slots(config)))


def resolve(
    config: Config,
    base: Checkpoint,
    stored: StoredPlan | None = None,
    for_training: bool = True,
    inherited: Adapter | None = None,
) -> RunPlan:
    """Return the plan of a new run or, given what one has `stored`, of that run.

    An evaluation's engine has no slots for members. If `adapter.init` names a run, the caller
    reads its adapter and passes it as `inherited`.
    """
    projection, obstacle = None, None
    if stored is None:
        base.check_self_contained()
        if for_training:
            config = with_inherited_rank(with_implied_adapter(config, base), inherited)
            config, projection, obstacle = settle_feedback(config, base)
    if for_training and config.strategy.fork_gap == "auto":
        config = config.with_values("strategy", fork_gap=_best_fork_gap(config, base))
    for warning in check_features(config, for_training):
        log.warning("%s", warning)
    trainable: Trainable
    if inherited:
        trainable = continued_adapter(inherited, config, base, projection)
    else:
        trainable = stored.trainable if stored else new_trainable(config, base, for_training)
    slots, feedback, is_sharing_optional = None, None, False
    if isinstance(trainable, Adapter):
        config, dtype = config.with_values("adapter", rank=trainable.lora_rank), trainable.dtype
        slots = SlotSpec(trainable.lora_rank, count=1) if trainable.layers else None
        if projection and config.feedback.rank:
            rank = min(config.feedback.rank, projection.inputs, projection.outputs)
            trainable = replace(trainable, projection=projection, term_rank=rank)
        if trainable.projection and (stored is None or stored.has_feedback):
            feedback = FeedbackSpec(trainable.projection, trainable.term_rank)
        if has_slots(config) and config.strategy.perturb_prompt is None:
            is_sharing_optional = not config.server.urls
            config = config.with_values("strategy", perturb_prompt=not is_sharing_optional)
    elif config.server.urls and trainable.layout:
        raise UserError(
            "this run trained the model's own weights, which a server cannot load: unset "
            "server.url, or export the step and serve the export"
        )
    else:
        config = config.with_values("adapter", rank=None)
        dtype = trainable.dtype if trainable.layout else frozen_dtype(config, base)
    engine = EngineSpec(
        engine=choose_engine(config),
        model=config.model,
        trainable=trainable,
        dtype=dtype,
        context_length=base.context_within(config.context_length),
        device=config.device,
        tensor_parallel=config.tensor_parallel,
        prefix_cache=config.speed.prefix_cache,
        drafts=config.speed.drafts,
        cut_loops=config.speed.cut_loops,
        vllm=config.vllm,
        slots=_slots(config) if for_training and has_slots(config) else slots,
        server=config.server if config.server.urls else None,
        fingerprint=stored.fingerprint if stored else None,
        writes_members=for_training and config.has_members and not has_slots(config),
        feedback=feedback,
    )
    return RunPlan(config, base, engine, is_sharing_optional, stored is None, obstacle)


def open_base(config: Config) -> Checkpoint:
    """Open the model. A run through a server fetches no weights, and needs none."""
    return (Checkpoint.open_if_here if config.server.urls else Checkpoint.open)(config.model)


def _member_slots(config: Config) -> int:
    usual = SLOTS_AT_FORKS if config.strategy.gap else DEFAULT_SLOTS
    return min(config.speed.member_slots or usual, config.strategy.population)


def _slots(config: Config) -> SlotSpec | None:
    if not has_slots(config):
        return None
    strategy, count = config.strategy, _member_slots(config)
    lora_rank = config.adapter.rank or strategy.rank
    assert isinstance(lora_rank, int)
    # The current adapter takes a slot of its own.
    return SlotSpec(
        lora_rank, count + trains_adapter(config), strategy.base_reads_prompt, strategy.gap
    )


def _describe_layers(modules: Sequence[str]) -> str:
    kinds = ", ".join(dict.fromkeys(module.rpartition(".")[2] for module in modules))
    depths = [depth_of(module) or 0 for module in modules]
    first, last = min(depths), max(depths)
    return f"{kinds} of layer {first}" if first == last else f"{kinds} of layers {first} to {last}"


def _best_fork_gap(config: Config, base: Checkpoint) -> float | None:
    """Return the gap, unless vLLM is to run the model or its tokens cannot be packed."""
    if not has_slots(config) or config.strategy.perturb_prompt or config.server.urls:
        return None
    # With token feedback there is one algorithm on every engine, unless a key asks for forks.
    if config.feedback.enabled and not config.strategy.fork_credit:
        return None
    if choose_engine(config) == "vllm" and is_vllm_wanted(config):
        return None
    suits_forks = base.shape.has_plain_attention and _takes_our_attention(config)
    return AUTO_FORK_GAP if suits_forks else None


def _takes_our_attention(config: Config) -> bool:
    from transformers import MODEL_FOR_CAUSAL_LM_MAPPING, AutoConfig

    kind = type(AutoConfig.from_pretrained(config.model, trust_remote_code=False))
    model = MODEL_FOR_CAUSAL_LM_MAPPING.get(kind, None)
    return model is not None and bool(model.is_backend_compatible())
