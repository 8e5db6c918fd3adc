"""Settings that earlier releases had. A run's own config may hold them, and a user's may not."""

from collections.abc import Mapping
from typing import Any

from copes.errors import UserError

_DRAFT_PROPOSER = "copes.engines.vllm.proposer.Proposer"


def without_removed(tree: Mapping[str, Any]) -> dict[str, Any]:
    """Return a stored config as this release would have written it."""
    if not _asks_for_drafts(tree):
        return dict(tree)
    vllm = {key: value for key, value in tree["vllm"].items() if key != "speculative_config"}
    return {**tree, "vllm": vllm}


def refuse_removed(tree: Mapping[str, Any]) -> None:
    if _asks_for_drafts(tree):
        raise UserError(
            "vllm.speculative_config asks for drafts on vLLM, which this release no longer has: "
            "remove it, as the upgrade step in CHANGELOG.md describes"
        )


def _asks_for_drafts(tree: Mapping[str, Any]) -> bool:
    match tree:
        # vLLM's own kinds of speculative decoding may still be asked for under this key.
        case {"vllm": {"speculative_config": {"model": model}}}:
            return bool(model == _DRAFT_PROPOSER)
    return False
