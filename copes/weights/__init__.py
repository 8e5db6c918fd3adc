"""A model's weights in checkpoint coordinates: the base, members, updates and export."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from copes.weights.weights import Weights

__all__ = ["Weights"]


def __getattr__(name: str) -> Any:
    # Imported on first use, so that reading a layout does not wait for torch.
    if name != "Weights":
        raise AttributeError(f"module 'copes.weights' has no attribute {name!r}")
    from copes.weights.weights import Weights

    return Weights
