"""Everything that is needed to start a replica, in a form that can be sent to another machine."""

from dataclasses import dataclass
from pathlib import Path

from copes.agent.settings import AgentSettings
from copes.engines.spec import EngineSpec
from copes.errors import CopesError
from copes.functions import Function
from copes.strategy import Update
from copes.tools.settings import PythonSettings, SearchSettings


@dataclass(frozen=True)
class EnvironmentSpec:
    model: str
    context_length: int
    agent: AgentSettings
    tools: tuple[str | Function, ...]
    """`python`, `search`, or a user's function."""
    task: str | Function
    """`math`, `qa`, or a user's reward."""
    python: PythonSettings
    search: SearchSettings
    tool_cache: bool = True


@dataclass(frozen=True)
class ReplicaSpec:
    engine: EngineSpec
    environment: EnvironmentSpec


class ReplayError(CopesError):
    """Replay did not give the weights that the ledger names."""


@dataclass(frozen=True)
class History:
    """How to get from the base checkpoint to the weights of one step."""

    updates: tuple[Update | None, ...] = ()
    """Of steps 1, 2, and so on. None for a step of GRPO, which only a snapshot can give."""
    snapshot: Path | None = None
    """A short cut: the weights after `snapshot_step`."""
    snapshot_step: int = 0
    checksum: str | None = None
    """What the weights have to come to, where that was recorded."""

    def route(self) -> tuple[Path | None, list[Update]]:
        """The snapshot to start from, or None for the base, and the updates that follow it."""
        # On another machine the run folder may not be there; the ledger alone will do.
        snapshot = self.snapshot if self.snapshot and self.snapshot.is_file() else None
        updates = self.updates[self.snapshot_step :] if snapshot else self.updates
        if None in updates:
            raise ReplayError(f"cannot read {self.snapshot}, which holds these weights")
        return snapshot, list(filter(None, updates))

    def verify(self, checksum: str) -> None:
        if self.checksum not in (None, checksum):
            raise ReplayError(
                f"replay to step {len(self.updates)} gives weights {checksum}, but the ledger "
                f"has {self.checksum}: run copes doctor on this machine"
            )
