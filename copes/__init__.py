"""Post-train tool-using LLM agents by evolution strategies."""

import importlib
from typing import TYPE_CHECKING, Any

from copes.errors import CopesError, UserError

if TYPE_CHECKING:
    from copes.strategy import CoPES, Member, Update
    from copes.training.api import Trained, export, train
    from copes.weights import Weights

__version__ = "0.1.0"
__all__ = [
    "CoPES",
    "CopesError",
    "Member",
    "Trained",
    "Update",
    "UserError",
    "Weights",
    "export",
    "train",
]

# Imported on first use, so that `import copes` does not wait for torch.
_HOMES = {
    "CoPES": "copes.strategy",
    "Member": "copes.strategy",
    "Update": "copes.strategy",
    "Weights": "copes.weights",
    "Trained": "copes.training.api",
    "export": "copes.training.api",
    "train": "copes.training.api",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'copes' has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
