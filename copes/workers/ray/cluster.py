"""Makes this process a Ray driver, and reserves room for replicas on the cluster."""

import functools
import logging
import signal
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any

import ray
import torch
from ray._private import ray_constants, worker

from copes.engines.protocol import EngineSpec
from copes.errors import UserError, first_line
from copes.utils.imports import TESTED, replaced
from copes.workers.ray.handle import ReplicaHandle
from copes.workers.ray.node_process import LocalNode
from copes.workers.ray.resources import Nodes, ReplicaResources, choose_resources, no_room
from copes.workers.settings import ClusterSettings

CONNECT_SECONDS = 10

POLL_SECONDS = 0.05

log = logging.getLogger(__name__)


@contextmanager
def connected(address: str) -> Iterator[None]:
    if address != "auto":
        _check_reachable(address)
    with ExitStack() as opened:
        # Ray would tell of a replica's death on standard output.
        opened.enter_context(_overridden(worker, "_worker_logs_enabled", False))
        # It would swap a loopback address for one that it finds by way of a public resolver.
        opened.enter_context(_overridden(ray_constants, "ENABLE_RAY_CLUSTER", False))
        # Under `uv run` it would upload the working folder, models and all.
        opened.enter_context(_overridden(ray_constants, "RAY_ENABLE_UV_RUN_RUNTIME_ENV", False))
        opened.callback(_disconnect)
        try:
            with _preserving_sigterm_handler():
                ray.init(address, log_to_driver=False, logging_level=logging.ERROR)
        except (ConnectionError, RuntimeError, ray.exceptions.RayError) as error:
            raise UserError(
                f"cannot join the Ray cluster at {address} ({first_line(error.__cause__ or error)})"
                ": run copes on one of its nodes, with its versions of Ray and Python and its token"
            ) from error
        yield


def _check_reachable(address: str) -> None:
    """Ray would go on trying for many minutes."""
    host, _, port = address.rpartition(":")
    try:
        socket.create_connection((host.strip("[]"), int(port)), CONNECT_SECONDS).close()
    except (OSError, UnicodeError) as error:
        raise UserError(
            f"no Ray cluster answers at {address} ({first_line(error)}): start one with "
            "`ray start --head`, or unset cluster.address to use this machine"
        ) from error


def _disconnect() -> None:
    with _preserving_sigterm_handler():
        ray.shutdown()


@contextmanager
def _preserving_sigterm_handler() -> Iterator[None]:
    """Ray sets SIGTERM's handler when it starts, and again when it ends."""
    handler = signal.getsignal(signal.SIGTERM)
    if handler is None or threading.current_thread() is not threading.main_thread():
        yield
        return
    try:
        yield
    except SystemExit as error:
        if error.code == signal.SIGTERM:  # From Ray's handler: pass the signal on to its owner.
            signal.signal(signal.SIGTERM, handler)
            signal.raise_signal(signal.SIGTERM)
        raise
    finally:
        signal.signal(signal.SIGTERM, handler)


def _overridden(module: object, name: str, value: Any) -> AbstractContextManager[None]:
    if not hasattr(module, name):  # Setting it would do nothing, and relay_log nothing.
        raise UserError(
            f"Ray {ray.__version__} lacks {name}, which CoPES sets: "
            f"run pip install {TESTED['ray'].requirement('ray')}"
        )
    return replaced(module, name, value)


def live_nodes() -> Nodes:
    return [node["Resources"] for node in ray.nodes() if node["Alive"]]


@contextmanager
def reserved(
    engine: EngineSpec, replicas: int, settings: ClusterSettings
) -> Iterator[tuple[ReplicaResources, list[ReplicaHandle]]]:
    threads, is_own = settings.threads, settings.address is None and not ray.is_initialized()
    with ExitStack() as opened:
        if is_own:
            threads = threads or max(1, torch.get_num_threads() // replicas)
            node = opened.enter_context(LocalNode(cpus=replicas * threads))
            opened.enter_context(connected(node.address))
        elif not ray.is_initialized():
            opened.enter_context(connected(str(settings.address)))
        resources = choose_resources(
            engine, replicas, live_nodes(), threads, settings.gpus_per_replica
        )
        if resources.room(live_nodes()) < replicas:
            if is_own:
                raise no_room(resources, replicas, live_nodes())
            log.info("waiting up to %g seconds for the cluster to grow", settings.room_timeout)
        handles, relay_log = [], _relay()
        for number in range(replicas):
            handles.append(ReplicaHandle(number, resources, relay_log))
            if not is_own:  # Our own node takes its actors with it.
                opened.callback(handles[-1].release)
        deadline = time.monotonic() + settings.room_timeout
        while not all(handle.is_placed for handle in handles):
            if time.monotonic() > deadline:
                raise no_room(resources, replicas, live_nodes())
            time.sleep(POLL_SECONDS)
        yield resources, handles


def _relay() -> Callable[[int, str], None]:
    """Logs the replicas' lines here. A warning that they all give is shown once."""

    @functools.lru_cache(maxsize=256)
    def warn(line: str) -> None:
        log.warning("%s", line)

    return lambda level, line: (
        warn(line) if level == logging.WARNING else log.log(level, "%s", line)
    )
