"""This process as a Ray driver, with its signals and its standard output left as they were."""

import logging
import signal
import socket
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any

import ray
from ray._private import ray_constants, worker

from copes.errors import UserError, first_line
from copes.utils.attributes import replaced
from copes.utils.versions import TESTED

CONNECT_SECONDS = 10


@contextmanager
def connected(address: str) -> Iterator[None]:
    if address != "auto":
        _check_answers(address)
    with ExitStack() as opened:
        # Ray would tell of a replica's death on standard output.
        opened.enter_context(_overridden(worker, "_worker_logs_enabled", False))
        # It would swap a loopback address for one that it finds by way of a public resolver.
        opened.enter_context(_overridden(ray_constants, "ENABLE_RAY_CLUSTER", False))
        # Under `uv run` it would upload the working folder, models and all.
        opened.enter_context(_overridden(ray_constants, "RAY_ENABLE_UV_RUN_RUNTIME_ENV", False))
        opened.callback(_disconnect)
        try:
            with _sigterm_kept():
                ray.init(address, log_to_driver=False, logging_level=logging.ERROR)
        except (ConnectionError, RuntimeError, ray.exceptions.RayError) as error:
            raise UserError(
                f"cannot join the Ray cluster at {address} ({first_line(error.__cause__ or error)})"
                ": run copes on one of its nodes, with its versions of Ray and Python and its token"
            ) from error
        yield


def _check_answers(address: str) -> None:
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
    with _sigterm_kept():
        ray.shutdown()


@contextmanager
def _sigterm_kept() -> Iterator[None]:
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
    if not hasattr(module, name):  # Setting it would do nothing, and say nothing.
        raise UserError(
            f"Ray {ray.__version__} lacks {name}, which CoPES sets: "
            f"run pip install {TESTED['ray'].requirement('ray')}"
        )
    return replaced(module, name, value)
