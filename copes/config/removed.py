"""Settings that earlier releases had. A run's own config may hold them, and a user's may not."""

from collections.abc import Mapping
from typing import Any

from copes.errors import UserError

_DRAFT_PROPOSER = "copes.engines.vllm.proposer.Proposer"


def without_removed(tree: Mapping[str, Any]) -> dict[str, Any]:
    """Return a stored config as this release would have written it."""
    kept = dict(tree)
    for table, key, _ in _removed(tree):
        kept[table] = {name: value for name, value in kept[table].items() if name != key}
    return kept


def refuse_removed(tree: Mapping[str, Any]) -> None:
    for table, key, feature in _removed(tree):
        raise UserError(
            f"{table}.{key} is for {feature}, which this release no longer has: remove it, as the "
            "upgrade step in CHANGELOG.md describes"
        )


def _removed(tree: Mapping[str, Any]) -> list[tuple[str, str, str]]:
    """Return the table, the key and the feature of each removed setting that the config has."""
    match tree:
        # vLLM's own kinds of speculative decoding may still be asked for under this key.
        case {"vllm": {"speculative_config": {"model": model}}} if model == _DRAFT_PROPOSER:
            return [("vllm", "speculative_config", "drafts on vLLM")]
    return []
