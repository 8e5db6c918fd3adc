"""Decides what a new run trains: the model's own weights, or an adapter, fresh or continued."""

import logging
import math
import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from copes.config.features import has_slots, trains_adapter, wants_feedback
from copes.config.schema import Config
from copes.engines.preflight import fit_dtype
from copes.errors import UserError
from copes.weights.adapter import TERM_NAMES, Adapter, factor_name
from copes.weights.checkpoint import Checkpoint
from copes.weights.layout import Layout, TensorSpec, main_dtype
from copes.weights.new_adapter import Selection, fresh_adapter, users_adapter
from copes.weights.skeleton import LinearLayer
from copes.weights.trainable import ModelWeights, Trainable
from copes.weights.trained import FLOATS, trained_layout, upper_layers

# Dense members take a sigma of 0.001 to 0.004, and the adapters that we have probed 0.02 or more.
MIN_ADAPTER_SIGMA = 0.01

log = logging.getLogger(__name__)


def with_implied_adapter(config: Config, base: Checkpoint) -> Config:
    """Return the config with a number for the rank of a fresh adapter, if one is to train."""
    if base.quantisation and config.method == "grpo":
        raise UserError(
            f"{config.model} is quantised ({base.quantisation}), which the GRPO baseline cannot "
            "train: set method=es, or use the model that it was made from"
        )
    _refuse_ambiguous_sizes(config, base)
    is_settled = config.adapter.init or isinstance(config.adapter.rank, int)
    if is_settled or not (base.quantisation or trains_adapter(config)):
        return config
    return config.with_values("adapter", rank=config.strategy.rank or 1)


def _refuse_ambiguous_sizes(config: Config, base: Checkpoint) -> None:
    """Refuse a number that may be meant for the weights, where `auto` would train an adapter.

    A sigma of an adapter's size is clear, and is what a run's own advice suggests.
    """
    has_no_choice = config.adapter.init or config.server.urls or base.quantisation
    if config.adapter.rank != "auto" or not trains_adapter(config) or has_no_choice:
        return
    strategy = config.strategy
    for key in ("alpha", "max_distance", "sigma") if has_slots(config) else ():
        if not isinstance(size := getattr(strategy, key), float):
            continue
        if key != "sigma" or size < MIN_ADAPTER_SIGMA:
            raise UserError(
                f"strategy.{key} = {size:g} means one thing for an adapter and another for the "
                f"model's own weights: set adapter.rank={strategy.rank} to train an adapter, or "
                "adapter.rank=0 to train the weights"
            )
        log.warning("strategy.sigma is the adapter's: set adapter.rank=0 to train the weights")


def new_trainable(config: Config, base: Checkpoint, for_training: bool) -> Trainable:
    lora_rank = config.adapter.rank
    if config.adapter.init:
        return read_init(config, base)
    if for_training and isinstance(lora_rank, int):
        dtype = frozen_dtype(config, base)
        if config.method == "feedback":  # Without members, the feedback term is all that trains.
            return Adapter((), lora_rank, lora_rank, 0, dtype, base.quantisation)
        return fresh_adapter(base, _selection(config), lora_rank, config.strategy.seed, dtype)
    if base.quantisation or config.server.urls:
        return ModelWeights(())
    dtype_asked = None if config.dtype == "auto" else config.dtype
    include, exclude = config.weights.include, config.weights.exclude
    layout = trained_layout(base, include, exclude, dtype_asked, low_rank=has_slots(config))
    if has_slots(config) and config.strategy.gap and not include:
        suited = upper_layers([spec.name for spec in layout])
        layout = tuple(spec for spec in layout if spec.name in suited)
    return ModelWeights(_in_supported_dtype(layout, config))


def read_init(config: Config, base: Checkpoint) -> Adapter:
    """Return the PEFT adapter that `adapter.init` names."""
    assert config.adapter.init is not None
    dtype = frozen_dtype(config, base)
    adapter = users_adapter(config.adapter.init, base, _selection(config), dtype)
    _check_rank(config, adapter)
    return adapter


def with_inherited_rank(config: Config, start: Adapter | None) -> Config:
    """Return the config with room for the earlier run's feedback term, unless it sets a rank."""
    if (
        start is None
        or start.projection is None
        or config.feedback.rank
        or not wants_feedback(config)
    ):
        return config
    return config.with_values("feedback", rank=start.term_rank)


def continued_adapter(
    start: Adapter, config: Config, base: Checkpoint, projection: LinearLayer | None
) -> Adapter:
    """Return `start` as the new run trains it. Token feedback trains its `projection`, if any.

    The feedback term stays apart from the layers' factors wherever it goes on learning. Joined to
    them, as in an export, it would give every layer of every member its rank.
    """
    _check_rank(config, start)
    adapter = replace(start, dtype=frozen_dtype(config, base))
    if not adapter.layers and (has_slots(config) or not adapter.initial):
        adapter = _with_fresh_layers(adapter, config, base)
    if adapter.projection and adapter.projection != projection:
        return _with_term_joined(adapter, config, base)
    chosen = _selection(config).among(adapter.layers, base) if adapter.layers else set()
    frozen = tuple(layer.module for layer in adapter.layers if layer.weight not in chosen)
    adapter = replace(adapter, frozen=frozen)
    return _with_term_widened(adapter, config) if adapter.projection else adapter


def _with_fresh_layers(adapter: Adapter, config: Config, base: Checkpoint) -> Adapter:
    """Give members something to train, after a run of token feedback alone."""
    selection, seed = _selection(config), config.strategy.seed
    fresh = fresh_adapter(base, selection, adapter.lora_rank, seed, adapter.dtype)
    initial = dict(adapter.initial or {})
    for layer in fresh.layers:
        factors = fresh.factors(layer, partial(fresh.first_value, None))
        for name, values in zip("AB", factors, strict=True):
            initial[factor_name(layer.module, name)] = values.numpy()
    return replace(adapter, layers=fresh.layers, initial=initial)


def _with_term_joined(adapter: Adapter, config: Config, base: Checkpoint) -> Adapter:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch, "adapter")
        adapter.export_adapter(config.model, folder, partial(adapter.first_value, None), None)
        return users_adapter(str(folder), base, _selection(config), adapter.dtype)


def _with_term_widened(adapter: Adapter, config: Config) -> Adapter:
    layer, rank = adapter.projection, config.feedback.rank
    assert layer and rank and adapter.initial
    if (extra_rank := min(rank, layer.inputs, layer.outputs) - adapter.term_rank) < 0:
        raise UserError(
            f"feedback.rank is {rank}, but {config.adapter.init} has learned a term of rank "
            f"{adapter.term_rank}: unset feedback.rank, or raise it"
        )
    down, up = (adapter.initial[name] for name in TERM_NAMES)
    padded = np.pad(down, ((0, extra_rank), (0, 0))), np.pad(up, ((0, 0), (0, extra_rank)))
    initial = {**adapter.initial, **dict(zip(TERM_NAMES, padded, strict=True))}
    return replace(adapter, initial=initial, term_rank=adapter.term_rank + extra_rank)


def _check_rank(config: Config, start: Adapter) -> None:
    source, lora_rank = config.adapter.init, config.adapter.rank
    if isinstance(lora_rank, int) and lora_rank != start.lora_rank:
        raise UserError(
            f"adapter.rank is {lora_rank}, but {source} has rank {start.lora_rank}: "
            f"unset adapter.rank, or set it to {start.lora_rank}"
        )


def frozen_dtype(config: Config, base: Checkpoint) -> str:
    """Return the dtype in which a base computes that is never written."""
    if config.dtype != "auto":
        return config.dtype
    stated = base.setting("dtype") or base.setting("torch_dtype")
    floats = tuple(spec for spec in base.specs.values() if spec.dtype in FLOATS)
    # A quantised model's scales may be wider than its activations, and outnumber its embeddings.
    if (base.quantisation or not floats) and stated in FLOATS:
        floats = (TensorSpec("", (), stated),)
    return main_dtype(_in_supported_dtype(floats, config)) if floats else "float32"


def _selection(config: Config) -> Selection:
    return Selection(config.weights.include, config.weights.exclude)


def _in_supported_dtype(layout: Layout, config: Config) -> Layout:
    if config.dtype != "auto" or config.cluster.address or config.server.urls:
        return layout
    return fit_dtype(layout, config.device, math.ceil(config.gpus_per_replica * config.replicas))
