"""The `[eval]` table. The defaults are the paper's."""

from pydantic import Field

from copes.settings import Settings


class EvalSettings(Settings):
    samples: int = Field(32, ge=1)
    """Generations for each problem."""
