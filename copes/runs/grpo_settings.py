"""The `[grpo]` table. The defaults are the paper's."""

from pydantic import Field

from copes.settings import Settings


class GrpoSettings(Settings):
    seed: int = Field(42, ge=0)
    """Decides the batches and the samples."""
