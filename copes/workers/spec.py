"""Everything that is needed to start a replica, in a form that can be sent to another machine."""

from dataclasses import dataclass

from copes.engines.protocol import EngineSpec
from copes.envs.spec import EnvironmentSpec


@dataclass(frozen=True)
class ReplicaSpec:
    engine: EngineSpec
    environment: EnvironmentSpec
