"""The `[cluster]` table."""

from pydantic import Field

from copes.settings import Settings


class ClusterSettings(Settings):
    address: str | None = None
    """An existing Ray cluster, as `host:port`. Unset, replicas run on this machine."""
    gpus_per_replica: float | None = Field(None, ge=0)
    """May be a fraction. Unset, `tensor_parallel` where there are GPUs."""
