"""How the CPU's threads are shared between torch and the kernels."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch

from copes.utils.threads import usable_cpus

_taken: ContextVar[int | None] = ContextVar("threads taken from torch", default=None)


def kernel_threads() -> int:
    """Return torch's number of threads, as it is outside `torch_on_one_thread`."""
    return _taken.get() or torch.get_num_threads()


@contextmanager
def torch_on_one_thread() -> Iterator[None]:
    """Leave the other threads to the kernels.

    Each of torch's operations waits for all of its threads, so one busy core stalls them all.
    """
    threads = torch.get_num_threads()
    if threads == 1:
        yield
        return
    token = _taken.set(threads)
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
        _taken.reset(token)


def fit_threads_to_quota() -> None:
    """Lower torch's number of threads to the usable CPUs, unless OMP_NUM_THREADS sets it."""
    if not os.environ.get("OMP_NUM_THREADS") and (cpus := usable_cpus()) < torch.get_num_threads():
        torch.set_num_threads(cpus)
