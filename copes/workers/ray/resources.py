"""What each replica takes of a cluster, and whether the cluster has that much."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from copes.engines.protocol import EngineSpec
from copes.errors import UserError

Nodes = Sequence[Mapping[str, float]]
"""Each node's resources, by Ray's names."""

MAX_DEFAULT_THREADS = 8
# vLLM takes this much of a GPU that it has to itself.
GPU_MEMORY = 0.9
# Ray counts resources in ten-thousandths.
UNITS = 10_000


@dataclass(frozen=True)
class ReplicaResources:
    threads: int
    gpus: float

    @property
    def bundle(self) -> dict[str, float]:
        """One bundle, so that the GPUs of a tensor-parallel engine are on one node."""
        return {"CPU": self.threads} | ({"GPU": self.gpus} if self.gpus else {})

    @property
    def is_part_of_a_gpu(self) -> bool:
        return 0 < self.gpus < 1

    def room(self, nodes: Nodes) -> int:
        """Return how many such replicas the nodes hold when nothing else runs there."""
        return sum(
            int(min(node.get("CPU", 0) // self.threads, self._gpu_room(node.get("GPU", 0))))
            for node in nodes
        )

    def _gpu_room(self, gpus: float) -> float:
        if self.is_part_of_a_gpu:
            return gpus * (UNITS // int(self.gpus * UNITS))
        return gpus // self.gpus if self.gpus else math.inf

    def __str__(self) -> str:
        threads = counted(self.threads, "thread")
        return f"{threads} and {counted(self.gpus, 'GPU')}" if self.gpus else threads


def counted(number: float, noun: str) -> str:
    return f"{number:g} {noun}{'' if number == 1 else 's'}"


def choose_resources(
    engine: EngineSpec, replicas: int, nodes: Nodes, threads: int | None, gpus: float | None
) -> ReplicaResources:
    """Choose each replica's resources. `threads` and `gpus` are what the user asked for, if any."""
    ranks = engine.ranks
    if gpus is None:
        wants_cpu = engine.engine == "transformers" and engine.device == "cpu"
        gpus = ranks if any(node.get("GPU") for node in nodes) and not wants_cpu else 0
    if ranks > 1 and 0 < gpus < ranks:
        raise UserError(
            f"an engine of {ranks} ranks needs {ranks} GPUs, but cluster.gpus_per_replica is "
            f"{gpus:g}: unset it"
        )
    if engine.engine == "transformers" and engine.device.startswith("cuda:"):
        raise UserError(
            f"Ray gives each replica its GPU, so device cannot be {engine.device}: unset it, "
            "and choose the GPUs with CUDA_VISIBLE_DEVICES"
        )
    if threads is None:
        counts = range(MAX_DEFAULT_THREADS, 1, -1)
        threads = next(
            (each for each in counts if ReplicaResources(each, gpus).room(nodes) >= replicas), 1
        )
    return ReplicaResources(threads, gpus)


def within_resources(engine: EngineSpec, resources: ReplicaResources) -> EngineSpec:
    """Ray does not divide a GPU's memory, so vLLM has to be told its part."""
    if engine.engine != "vllm" or not resources.is_part_of_a_gpu:
        return engine
    memory = engine.vllm.get("gpu_memory_utilization", GPU_MEMORY * resources.gpus)
    if isinstance(memory, int | float) and memory > resources.gpus:
        raise UserError(
            f"vllm.gpu_memory_utilization is {memory:g}, but a replica has {resources.gpus:g} of a "
            "GPU: unset it, or lower it"
        )
    return replace(engine, vllm={**engine.vllm, "gpu_memory_utilization": memory})


def no_room(resources: ReplicaResources, replicas: int, nodes: Nodes) -> UserError:
    room = resources.room(nodes)
    cpus, gpus = (sum(node.get(kind, 0) for node in nodes) for kind in ("CPU", "GPU"))
    if room >= replicas:
        cause, fix = "but other work holds them", "wait for it, or raise cluster.room_timeout"
    else:
        cause = f"which hold {room}"
        short_of_cpus = ReplicaResources(1, resources.gpus).room(nodes) >= replicas
        lower = "threads" if short_of_cpus or not resources.gpus else "gpus_per_replica"
        fix = f"lower replicas or cluster.{lower}"
    return UserError(
        f"there is no room for {counted(replicas, 'replica')} of {resources} each; Ray has "
        f"{counted(cpus, 'CPU')} and {counted(gpus, 'GPU')} on {counted(len(nodes), 'node')}, "
        f"{cause}: {fix}"
    )
