"""The `[cluster]` table."""

import re

from pydantic import Field, field_validator

from copes.utils.settings import Settings


class ClusterSettings(Settings):
    address: str | None = None
    """The address of an existing Ray cluster, as `host:port` or `auto`. If unset, replicas run on
    this machine."""
    gpus_per_replica: float | None = Field(None, ge=0)
    """The GPUs that each replica reserves, which may be a fraction. If unset, it is
    `tensor_parallel` where there are GPUs."""
    threads: int | None = Field(None, ge=1, le=4096)
    """The number of CPU threads for each replica. If unset, replicas get equal shares, and at most
    8 on an existing cluster."""
    tries: int = Field(3, ge=1)
    """The run stops after this many failures of one member, and gives up a replica after this many
    failed starts."""
    hang_timeout: float = Field(900.0, gt=0)
    """A replica is replaced after this many seconds without a new token, tool result or grade."""
    start_timeout: float = Field(3600.0, gt=0)
    """A replica may take this many seconds to load the model and replay the ledger."""
    room_timeout: float = Field(60.0, gt=0)
    """A run waits this many seconds for a busy or growing cluster to have room."""

    @field_validator("address")
    @classmethod
    def _is_host_and_port(cls, address: str | None) -> str | None:
        if address is not None and address != "auto":
            match = re.fullmatch(r"(\[[0-9a-fA-F:.]+\]|[\w.-]+):([0-9]{1,5})", address)
            if not match or not 0 < int(match[2]) < 2**16:
                raise ValueError(
                    f"cluster.address {address!r} is not host:port: give the address that "
                    "`ray start --head` prints, and run copes on one of the cluster's nodes"
                )
        return address

    @field_validator("gpus_per_replica")
    @classmethod
    def _is_whole_or_a_fraction(cls, gpus: float | None) -> float | None:
        if gpus and (gpus < 0.01 or (gpus > 1 and not gpus.is_integer())):
            raise ValueError(
                f"cluster.gpus_per_replica is {gpus:g}: use a whole number, or 0.01 to 1"
            )
        return gpus
