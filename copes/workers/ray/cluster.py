"""Seats on a cluster: one that the program has joined, one at an address, or one of our own."""

import functools
import logging
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

import ray
import torch

from copes.engines.spec import EngineSpec
from copes.workers.ray.connection import connected
from copes.workers.ray.node import LocalNode
from copes.workers.ray.seat import Seat
from copes.workers.ray.shares import Nodes, Share, choose_share, no_room
from copes.workers.settings import ClusterSettings

POLL_SECONDS = 0.05

log = logging.getLogger(__name__)


def live_nodes() -> Nodes:
    return [node["Resources"] for node in ray.nodes() if node["Alive"]]


@contextmanager
def reserved(
    engine: EngineSpec, replicas: int, settings: ClusterSettings
) -> Iterator[tuple[Share, list[Seat]]]:
    threads, is_own = settings.threads, settings.address is None and not ray.is_initialized()
    with ExitStack() as opened:
        if is_own:
            threads = threads or max(1, torch.get_num_threads() // replicas)
            node = opened.enter_context(LocalNode(cpus=replicas * threads))
            opened.enter_context(connected(node.address))
        elif not ray.is_initialized():
            opened.enter_context(connected(str(settings.address)))
        share = choose_share(engine, replicas, live_nodes(), threads, settings.gpus_per_replica)
        if share.room(live_nodes()) < replicas:
            if is_own:
                raise no_room(share, replicas, live_nodes())
            log.info("waiting up to %g seconds for the cluster to grow", settings.room_timeout)
        seats, say = [], _relay()
        for number in range(replicas):
            seats.append(Seat(number, share, say))
            if not is_own:  # Our own node takes its actors with it.
                opened.callback(seats[-1].release)
        deadline = time.monotonic() + settings.room_timeout
        while not all(seat.is_placed for seat in seats):
            if time.monotonic() > deadline:
                raise no_room(share, replicas, live_nodes())
            time.sleep(POLL_SECONDS)
        yield share, seats


def _relay() -> Callable[[int, str], None]:
    """Logs the replicas' lines here. A warning that they all give is shown once."""

    @functools.lru_cache(maxsize=256)
    def warn(line: str) -> None:
        log.warning("%s", line)

    return lambda level, line: (
        warn(line) if level == logging.WARNING else log.log(level, "%s", line)
    )
