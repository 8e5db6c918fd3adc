"""Two replicas on two nodes, which have to keep step with one in this process through any fault."""

import logging
import os
import runpy
import shutil
import sys
import textwrap
import time
from contextlib import closing
from dataclasses import replace

import psutil
import pytest
import torch

pytest.importorskip("ray", reason="the ray extra is not installed")

import ray

from copes import CoPES
from copes.errors import UserError
from copes.rewards.protocol import GraderError
from copes.rollouts.episode import Place
from copes.rollouts.jobs import Job
from copes.utils.user_code import load_function
from copes.workers.history import History
from copes.workers.pool import start_pool
from copes.workers.ray.actor import ReplicaError
from copes.workers.ray.cluster import connected
from copes.workers.settings import ClusterSettings
from tests.support import rewards, tiny_models
from tests.support.clusters import evaluate, mean_reward, prepared_from, two_nodes
from tests.support.trainers import LOW_RANK, survivors, write_config

pytestmark = pytest.mark.ray


@pytest.fixture(scope="module")
def cluster():
    with two_nodes(gpus=1) as nodes, connected(nodes[0].address):
        yield nodes


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    folder, threads = tmp_path_factory.mktemp("pool"), torch.get_num_threads()
    torch.set_num_threads(1)
    yield write_config(folder, tiny_models.build("gpt2", folder / "model"), failures={"retries": 1})
    torch.set_num_threads(threads)


@pytest.fixture(scope="module")
def context(config):
    return prepared_from(config)


@pytest.fixture
def post(config):
    yield config.parent / "post"
    for left in config.parent.glob("post/*.order"):
        left.unlink()


@pytest.fixture
def log(caplog):
    caplog.set_level(logging.INFO, "copes")
    return caplog


class Twins:
    """A pool on Ray, and one in this process that says what is right."""

    def __init__(self, context, **settings):
        self.context, self.steps = context, 0
        environment = replace(context.spec.environment, task=rewards.hashed)
        unwatched = replace(context.spec, environment=environment)
        self.local = start_pool(unwatched, History(), 1, ClusterSettings())
        self.pool = start_pool(context.spec, History(), 2, ClusterSettings(**settings))

    def step(self):
        _, update = evaluate(self.pool, self.context, self.steps)
        assert update.directions
        assert update == evaluate(self.local, self.context, self.steps)[1]
        assert self.pool.apply(update) == self.local.apply(update)
        self.steps += 1
        return update

    def step_until_both_work(self, post):
        deadline = time.monotonic() + 300
        while time.monotonic() < deadline:
            before = len(rewards.callers(post))
            self.step()
            if len(working := set(rewards.callers(post)[before:])) == 2:
                return working
            time.sleep(0.5)
        pytest.fail("one replica does all the work")

    def close(self):
        self.pool.close()
        self.local.close()


def inside(handle, function):
    return ray.get(handle.actor.__ray_call__.remote(function))


@pytest.fixture(scope="class")
def shared(cluster, context):
    logging.getLogger("copes").setLevel(logging.INFO)
    with closing(Twins(context, gpus_per_replica=0.5, hang_timeout=5, tries=2)) as twins:
        yield twins


@pytest.mark.usefixtures("cluster")
class TestOnePool:
    @pytest.fixture
    def twins(self, shared, post):
        shared.step_until_both_work(post)
        return shared

    def test_each_replica_has_its_node_its_threads_and_its_part_of_a_gpu(self, twins):
        def place(_):
            context = ray.get_runtime_context()
            return context.get_node_id(), torch.get_num_threads(), len(ray.get_gpu_ids())

        places = {inside(handle, place) for handle in twins.pool.handles}
        assert places == {(node["NodeID"], 1, 1) for node in ray.nodes()}
        assert ray.available_resources()["GPU"] == 1
        assert "2 replicas on Ray, each with 1 thread and 0.5 GPUs" in twins.pool.description

    def test_the_probe_of_sigma_is_that_of_one_process_and_leaves_no_trace(self, twins):
        texts = [list(range(40, 60))]
        expected = twins.local.unit_sigma(texts)
        assert twins.pool.unit_sigma(texts) == pytest.approx(expected, rel=0.02)
        twins.step()

    def test_an_abandoned_run_costs_only_the_jobs_under_way(self, twins, post):
        jobs = [Job(twins.context.problems.validation[:1])] * 5000
        before = len(rewards.callers(post))
        outcomes = twins.pool.run(jobs)
        next(outcomes)
        twins.step()
        assert len(rewards.callers(post)) - before <= 3 + 8 * 2
        assert list(twins.pool.run([])) == []

    def test_a_slow_caller_is_not_taken_for_a_hang(self, twins, log):
        outcomes = twins.pool.run([Job(twins.context.problems.validation)] * 6)
        first, _ = next(outcomes)
        time.sleep(6)
        assert sorted([first, *dict(outcomes)]) == list(range(6))
        assert "replacing" not in log.text

    def test_what_a_reward_prints_goes_to_the_log(self, twins, post, log, capfd):
        rewards.order(post, "print")
        twins.step()
        assert "a word from the reward" in log.text
        assert capfd.readouterr().out == ""

    def test_a_reward_that_raises_once_is_run_again_by_the_same_replicas(self, twins, post, log):
        rewards.order(post, "raise")
        twins.step()
        assert "ZeroDivisionError" in log.text
        assert "replacing" not in log.text

    def test_a_reward_that_keeps_raising_gives_its_traceback_and_example(self, twins, post):
        rewards.order(post, "raise", times=20)  # The controls fail too, so it is an outage.
        example = twins.context.problems.validation[0]
        ((_, (episode,)),) = twins.pool.run([Job((example,))])
        error = episode.failure.error
        assert isinstance(error, GraderError)
        assert "ZeroDivisionError" in str(error) and example.question in str(error)
        assert "return 1 / 0" in str(error.__cause__)

    @pytest.mark.parametrize(
        ("fault", "cause"), [("die", "died"), ("hang", "no progress"), ("freeze", "no progress")]
    )
    def test_a_replica_lost_mid_member_is_replaced(self, twins, post, log, capfd, fault, cause):
        before = twins.step_until_both_work(post)
        processes = [psutil.Process(pid) for pid in before]
        rewards.order(post, fault, after=4)
        twins.step()
        assert cause in log.text
        assert [handle.checksum for handle in twins.pool.handles].count(None) == 1, (
            "it was waited for"
        )
        after = twins.step_until_both_work(post)
        assert len(before & after) == 1
        assert not survivors([each for each in processes if each.pid not in after], 10)
        assert capfd.readouterr().out == ""

    def test_of_two_that_disagree_the_wrong_one_is_rebuilt(self, twins, post, log):
        wrong, right = twins.pool.handles
        actor, stray = right.actor, twins.step()
        _, update = evaluate(twins.local, twins.context, twins.steps)
        inside(wrong, lambda actor: actor.replica.engine.apply(stray))
        assert twins.pool.apply(update) == twins.local.apply(update)
        twins.steps += 1
        assert f"replacing {wrong.name}: its weights" in log.text
        twins.step_until_both_work(post)
        assert right.actor is actor

    def test_a_member_that_kills_every_replica_stops_the_run(self, twins, post):
        rewards.order(post, "die", times=2)
        with pytest.raises(ReplicaError, match=r"job 1 of 1 failed 2 times.*died"):
            list(twins.pool.run([Job(twins.context.problems.validation[:1])]))
        twins.step()


def test_low_rank_members_lose_only_unfinished_episodes_with_their_replica(cluster, config, post):
    with closing(Twins(prepared_from(config, **LOW_RANK))) as twins:
        batch, kept = twins.context.problems.batch(1), []
        members = CoPES(**dict(twins.context.config.strategy)).ask(0)
        jobs = [
            Job(
                batch, each, shares_batch=True, places=tuple(Place(n, each.index) for n in range(4))
            )
            for each in sorted(members, key=lambda each: each.group)
        ]
        expected = {index: mean_reward(episodes) for index, episodes in twins.local.run(jobs)}
        rewards.order(post, "die", after=20)
        found = twins.pool.run(jobs, lambda episode: kept.append(episode.place))
        assert {index: mean_reward(episodes) for index, episodes in found} == expected
        assert sorted(kept) == [(problem, member) for problem in range(4) for member in range(8)]
        assert not list(post.glob("*.order")), "no replica died"
        twins.step()


def test_a_cluster_without_room_says_so_and_is_left_free(cluster, context):
    with pytest.raises(UserError, match=r"no room for 3 replicas.*2 GPUs on 2 nodes, which hold 2"):
        start_pool(context.spec, History(), 3, ClusterSettings(room_timeout=1))
    assert {group["state"] for group in ray.util.placement_group_table().values()} == {"REMOVED"}


def test_a_users_mistake_in_a_replica_stays_one_line(cluster, context):
    def bare(query: str):
        return query

    spec = replace(context.spec, environment=replace(context.spec.environment, tools=(bare,)))
    with pytest.raises(UserError, match=r"\Athe tool bare has no docstring[^\n]*\Z"):
        start_pool(spec, History(), 1, ClusterSettings(address=cluster[0].address))


def test_a_node_with_another_checkpoint_is_refused(cluster, context, tmp_path, monkeypatch):
    # Only the driver resolves the name against this folder; the nodes have their own.
    tiny_models.build("gpt2", tmp_path / "model", seed=1)
    monkeypatch.chdir(tmp_path)
    shutil.copytree(context.spec.engine.model, tmp_path / "node" / "model")

    class ChangesFolder:
        def __reduce__(self):
            return os.chdir, (str(tmp_path / "node"),)

    engine = replace(context.spec.engine, model="model", vllm={"unused": ChangesFolder()})
    with pytest.raises(UserError, match="loads other weights"):
        start_pool(
            replace(context.spec, engine=engine),
            History(),
            1,
            ClusterSettings(address=cluster[0].address),
        )


SCRIPT = '''
    from __future__ import annotations
    from typing import Literal
    from only_here.numbers import scaled

    async def pick(size: Literal["small", "large"]) -> str:
        """Picks a number."""
        return str(scaled(len(size)))
'''
REWARD = """
    import asyncio, threading
    LOCK = {lock}

    async def reward(question):
        from only_here import numbers
        await asyncio.sleep(0)
        return scaled(len(question)) + numbers.OFFSET + (LOCK is not None and LOCK.locked())

    from only_here.numbers import scaled
"""


@pytest.mark.parametrize(("lock", "scale"), [("None", 3), ("threading.Lock()", 2)])
def test_functions_that_only_the_driver_has_work_on_a_node(
    cluster, context, tmp_path, monkeypatch, lock, scale
):
    (tmp_path / "only_here").mkdir()
    (tmp_path / "only_here" / "numbers.py").write_text(
        "SCALE, OFFSET = 2, 100\ndef scaled(n):\n    return SCALE * n\n"
    )
    (tmp_path / "script.py").write_text(textwrap.dedent(SCRIPT))
    (tmp_path / "task.py").write_text(textwrap.dedent(REWARD).format(lock=lock))
    monkeypatch.syspath_prepend(tmp_path)
    reward = load_function(f"{tmp_path}/task.py:reward")
    tool = runpy.run_path(str(tmp_path / "script.py"), run_name="__main__")["pick"]
    sys.modules["only_here.numbers"].SCALE = 3  # Kept unless the module has to be run again.
    sys.path.remove(str(tmp_path))  # Or the node, being this machine, would find them there.
    environment = replace(context.spec.environment, task=reward, tools=(tool,))
    settings = ClusterSettings(address=cluster[0].address)
    try:
        pool = start_pool(replace(context.spec, environment=environment), History(), 1, settings)
    finally:
        for name in ("only_here", "only_here.numbers", reward.__module__):
            del sys.modules[name]
    with closing(pool):
        example = context.problems.validation[0]
        ((_, (episode,)),) = pool.run([Job((example,))])
        assert episode.reward == scale * len(example.question) + 100

        def pick_small(actor):
            return actor.replica.environments.agent.tools["pick"].call({"size": "small"}).output

        assert inside(pool.handles[0], pick_small) == str(scale * 5)


def test_the_loss_of_a_node_slows_a_run_and_does_not_stop_it(cluster, context, post, log):
    """Last, since the node stays lost."""
    with closing(Twins(context, room_timeout=2)) as twins:
        twins.step_until_both_work(post)
        cluster[1].close()
        deadline = time.monotonic() + 4
        twins.step()
        while time.monotonic() < deadline:
            twins.step()
        twins.step()
        assert "replacing replica" in log.text
