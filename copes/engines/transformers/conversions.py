"""How transformers renames and fuses a checkpoint. All use of its private loading code is here."""

from collections.abc import Iterator
from copy import deepcopy
from typing import Any

import torch
from transformers.conversion_mapping import get_model_conversion_mapping
from transformers.core_model_loading import (
    WeightConverter,
    WeightRenaming,
    dot_natural_key,
    rename_source_key,
)


def converted_tensors(
    model: Any, held: dict[str, torch.Tensor], stored: dict[str, torch.Tensor]
) -> Iterator[tuple[str, torch.Tensor]]:
    """The stored tensors under the model's names, after the conversions that loading makes."""
    rules = get_model_conversion_mapping(model)
    renamings = [rule for rule in rules if isinstance(rule, WeightRenaming)]
    converters = [rule for rule in rules if isinstance(rule, WeightConverter)]
    by_pattern = {pattern: rule for rule in converters for pattern in rule.source_patterns}
    prefix = model.base_model_prefix
    groups: dict[str, Any] = {}
    # Experts are stacked in the order in which they are collected.
    for name in sorted(stored, key=dot_natural_key):
        target, pattern = rename_source_key(name, renamings, converters, prefix, held)
        if target not in held:
            target, pattern = rename_source_key(name, [], [], prefix, held)
        if target not in held:
            continue
        if pattern is None:
            yield target, stored[name]
            continue
        if target not in groups:
            groups[target] = deepcopy(by_pattern[pattern])
        groups[target].add_tensor(target, name, pattern, stored[name])
    for target, group in groups.items():
        for name, value in group.convert(target, model=model, config=model.config).items():
            yield name, value[0] if isinstance(value, list) else value
