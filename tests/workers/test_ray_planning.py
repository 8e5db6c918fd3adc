"""The parts of the Ray pool that need no cluster."""

import socket
import threading
from dataclasses import replace

import pytest

from copes.weights.trainable import ModelWeights

pytest.importorskip("ray", reason="the ray extra is not installed")

from copes.data.example import Example
from copes.engines.protocol import EngineSpec
from copes.errors import UserError
from copes.rollouts.episode import Place
from copes.rollouts.jobs import Job, Report
from copes.strategy import CoPES
from copes.utils.settings import validate
from copes.workers.history import History, ReplayError
from copes.workers.ray.actor import Failure
from copes.workers.ray.cluster import connected
from copes.workers.ray.handle import JobQueue, subspace_of
from copes.workers.ray.pool import ChecksumConsensus
from copes.workers.ray.resources import (
    ReplicaResources,
    choose_resources,
    no_room,
    within_resources,
)
from copes.workers.ray.serialization import SerializedSpec
from copes.workers.settings import ClusterSettings
from tests.support import tiny_models
from tests.support.clusters import prepared_from
from tests.support.trainers import write_config

VLLM = EngineSpec("vllm", "model", ModelWeights(()), "bfloat16", 64)
TRANSFORMERS = replace(VLLM, engine="transformers")
NODES = [{"CPU": 16, "GPU": 3}, {"CPU": 16, "GPU": 1}, {"CPU": 4}]


@pytest.fixture(scope="module")
def spec(tmp_path_factory):
    folder = tmp_path_factory.mktemp("planning")
    return prepared_from(write_config(folder, tiny_models.build("gpt2", folder / "model"))).spec


@pytest.mark.parametrize(
    ("engine", "replicas", "gpus", "resources"),
    [
        (VLLM, 4, None, ReplicaResources(5, 1)),
        (VLLM, 8, 0.5, ReplicaResources(2, 0.5)),
        (replace(VLLM, tensor_parallel=2), 1, None, ReplicaResources(8, 2)),
        (replace(TRANSFORMERS, device="cpu"), 9, None, ReplicaResources(4, 0)),
    ],
)
def test_a_replica_gets_its_gpus_and_an_equal_share_of_threads(engine, replicas, gpus, resources):
    assert choose_resources(engine, replicas, NODES, None, gpus) == resources


@pytest.mark.parametrize(("gpus", "room"), [(2, 1), (4, 0), (0.6, 4), (1 / 3, 12), (0, 36)])
def test_a_replica_spans_neither_nodes_nor_parts_of_two_gpus(gpus, room):
    assert ReplicaResources(1, gpus).room(NODES) == room


def test_a_share_that_cannot_work_is_refused():
    with pytest.raises(UserError, match="needs 2 GPUs"):
        choose_resources(replace(VLLM, tensor_parallel=2), 1, NODES, None, 0.5)
    with pytest.raises(UserError, match="CUDA_VISIBLE_DEVICES"):
        choose_resources(replace(TRANSFORMERS, device="cuda:1"), 2, NODES, None, None)


def test_vllm_keeps_to_its_part_of_a_gpu():
    def memory(gpus, **given):
        return within_resources(replace(VLLM, vllm=given), ReplicaResources(1, gpus)).vllm

    assert memory(0.5) == {"gpu_memory_utilization": 0.45}
    assert memory(0.5, gpu_memory_utilization=0.3) == {"gpu_memory_utilization": 0.3}
    assert memory(1) == {}
    with pytest.raises(UserError, match=r"has 0\.5 of a GPU"):
        memory(0.5, gpu_memory_utilization=0.8)


@pytest.mark.parametrize(
    ("resources", "replicas", "fix"),
    [
        (ReplicaResources(1, 1), 5, "gpus_per_replica"),
        (ReplicaResources(16, 1), 4, "threads"),
        (ReplicaResources(1, 1), 4, "wait"),
    ],
)
def test_the_want_of_room_names_what_is_short(resources, replicas, fix):
    assert fix in str(no_room(resources, replicas, NODES)).rpartition(": ")[2]


@pytest.mark.parametrize(
    "table",
    [
        {"address": "head"},
        {"address": "ray://head:10001"},
        {"address": "head:70000"},
        {"gpus_per_replica": 1.5},
        {"gpus_per_replica": 1e-6},
    ],
)
def test_bad_cluster_settings_are_refused(table):
    with pytest.raises(UserError, match=f"cluster.{next(iter(table))}"):
        validate(ClusterSettings, table)


def test_an_address_where_nothing_listens_is_refused_at_once():
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{ours.getsockname()[1]}"
        with pytest.raises(UserError, match="no Ray cluster answers"), connected(address):
            pass


EXAMPLE = Example("What is 1 + 1?", ("2",))


@pytest.mark.parametrize(
    ("group_size", "replicas", "shares"),
    [(4, 2, [12, 12]), (4, 4, [8, 8, 4, 4]), (12, 3, [8, 4, 12]), (None, 3, [8, 8, 8])],
)
def test_low_rank_members_are_dealt_by_whole_groups_if_those_go_round(group_size, replicas, shares):
    members = CoPES(24, 2, rank=1, group_size=group_size).ask(0)
    members.sort(key=lambda member: member.group)
    queue = JobQueue([Job((EXAMPLE,), member, shares_batch=True) for member in members])
    dealt = [queue.take(None, [], idle).indices for idle in range(replicas, 0, -1)]
    assert list(map(len, dealt)) == shares
    assert not queue.waiting


def test_a_job_that_is_put_back_runs_only_its_unfinished_episodes():
    examples, kept = tuple(Example(f"{n}?", ("1",)) for n in range(3)), []
    queue = JobQueue([Job(examples, seeds=(5, 6, 7), transcripts=2)], kept.append)
    first = queue.take(None, [])
    first.add(Report(0, 1, "second"))
    queue.put_back(first.unfinished())
    again = queue.take(None, [])
    places = (Place(0), Place(2))
    assert again.jobs() == [Job(examples[::2], seeds=(5, 7), transcripts=1, places=places)]
    again.add(Report(0, 1, "third"))
    again.add(Report(0, 0, "first"))
    assert kept == ["second", "third", "first"]
    assert queue.collector.done[0][1] == ["first", "second", "third"]


@pytest.mark.parametrize(("replicas", "most_changes"), [(1, 4), (2, 4), (4, 4), (3, 6), (8, 8)])
def test_replicas_keep_to_the_subspace_that_they_hold(replicas, most_changes):
    jobs = [Job((EXAMPLE,), member) for member in CoPES(population=48, subspaces=4).ask(0)]
    queue, held, taken, changes = JobQueue(jobs), [None] * replicas, [], 0
    while queue.waiting:
        free = len(taken) % replicas
        taken += queue.take(held[free], held).indices
        changes += held[free] != subspace_of(jobs[taken[-1]])
        held[free] = subspace_of(jobs[taken[-1]])
    assert sorted(taken) == list(range(48))
    assert changes <= most_changes


def test_without_a_majority_replay_decides(spec):
    consensus = ChecksumConsensus(spec.engine, History())
    consensus.vote(["a", "b", "b"])
    assert consensus.checksum == "b"
    consensus.vote([])
    replayed = consensus.checksum
    for votes in (["a", replayed], [replayed, "a"], ["a", "b"], ["a", "a", replayed, replayed]):
        consensus.vote(votes)
        assert consensus.checksum == replayed


def test_one_replicas_word_is_checked_before_another_is_blamed(spec):
    consensus = ChecksumConsensus(spec.engine, History())
    consensus.vote(["wrong"])
    with pytest.raises(ReplayError, match="wrong"):
        consensus.prove()


def test_a_function_that_cannot_be_sent_is_the_users_to_mend(spec):
    lock = threading.Lock()
    environment = replace(spec.environment, task=lambda output: lock.locked())
    with pytest.raises(UserError, match=r"cannot be sent.*lock"):
        SerializedSpec.pack(replace(spec, environment=environment))


def test_a_users_own_error_class_arrives_as_the_nearest_of_ours():
    class Picky(UserError):
        def __init__(self, first, second):
            super().__init__(f"{first}: {second}")

    error = Failure.of(Picky("cause", "fix")).error()
    assert (type(error), str(error)) == (UserError, "cause: fix")
