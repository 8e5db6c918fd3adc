"""Post-train tool-using LLM agents by evolution strategies."""

from typing import TYPE_CHECKING

from copes.errors import CopesError, UserError
from copes.utils.imports import lazy_names

if TYPE_CHECKING:
    from copes.evaluation.api import evaluate
    from copes.runs.verdict import Gain
    from copes.strategy import CoPES, Member, Update
    from copes.training.api import Trained, export, train
    from copes.training.play import Played, play
    from copes.weights import Weights

__version__ = "0.3.0"
__all__ = [
    "CoPES",
    "CopesError",
    "Gain",
    "Member",
    "Played",
    "Trained",
    "Update",
    "UserError",
    "Weights",
    "evaluate",
    "export",
    "play",
    "train",
]

# Imported on first use, so that `import copes` does not wait for torch.
__getattr__ = lazy_names(
    __name__,
    dict.fromkeys(["CoPES", "Member", "Update"], "strategy")
    | dict.fromkeys(["Trained", "export", "train"], "training.api")
    | dict.fromkeys(["Played", "play"], "training.play")
    | {"Weights": "weights", "evaluate": "evaluation.api", "Gain": "runs.verdict"},
)


def __dir__() -> list[str]:
    return __all__
