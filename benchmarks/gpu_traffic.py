"""What a step asks of a GPU, counted without one: python -m benchmarks.gpu_traffic

The CUDA source runs on the host, in a runtime that counts. It is built first, unless
COPES_EMULATED_MODULE names a build.
"""

import ctypes
import importlib
import os
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch

from copes import CoPES, Weights
from scripts.cuda_evidence import BUS_BYTES_PER_SECOND, PARAMETERS, POPULATION, SUBSPACES
from tests.kernels.native.building import build_module

# As many matrices as 32 layers have, though much smaller ones.
MATRICES, SHAPE = 32 * 7, (64, 256)
LOW_RANK_POPULATION = 256
# The emulated runtime's counters, in its order.
COUNTS = ("launches", "waits", "copies", "to the GPU", "to the host")


def count_kernels(folder: Path) -> None:
    if "COPES_EMULATED_MODULE" not in os.environ:
        os.environ["COPES_EMULATED_MODULE"] = build_module(folder)
    importlib.import_module("tests.kernels.native.emulated_gpu")
    module = ctypes.CDLL(os.environ["COPES_EMULATED_MODULE"])
    counters = (ctypes.c_int64 * len(COUNTS)).in_dll(module, "copes_gpu_counts")
    tensors = {f"{i}.weight": torch.zeros(SHAPE, dtype=torch.bfloat16) for i in range(MATRICES)}
    size = sum(tensor.nbytes for tensor in tensors.values())

    def count(name: str, *works: Callable[[], object]) -> list[float]:
        counters[:] = [0] * len(COUNTS)
        for work in works:
            work()
        found = [*counters[:3], *(moved / size for moved in counters[3:])]
        print(f"| {name} | {' | '.join(f'{round(n, 2):g}' for n in found)} |", flush=True)
        return found

    dense, low_rank = CoPES(POPULATION, SUBSPACES), CoPES(LOW_RANK_POPULATION, SUBSPACES, rank=1)
    update, low_rank_update = (
        each.tell(each.ask(0), range(each.settings.population)) for each in (dense, low_rank)
    )

    def step_of(weights: Weights) -> list[Callable[[], object]]:
        writes = [partial(weights.perturb, member) for member in dense.ask(0)]
        return [*writes, partial(weights.apply, update)]

    # The first use runs the self-check, which is not counted.
    weights = Weights(tensors, stash_bytes=size // SUBSPACES)
    weights.apply(low_rank_update)
    print(
        f"COUNTS, not times: {MATRICES} matrices, N={POPULATION}, K={SUBSPACES}, with the base in"
    )
    print("host memory. Bytes are in sizes of the model.\n")
    print(f"| work | {' | '.join(COUNTS)} |\n{'| --- ' * (1 + len(COUNTS))}|")
    step = step_of(weights)
    count("a step's first dense member", step[0])
    count("the next", step[1])
    count("the first of another subspace", step[-2])
    count("a dense update", step[-1])
    *_, read, written = count("a dense step", *step)
    count("a low-rank update", partial(weights.apply, low_rank_update))
    count("a dense step with no stash", *step_of(Weights(tensors)))
    turned = {name: tensor.T.contiguous().T for name, tensor in tensors.items()}
    turned_step = step_of(Weights(turned, stash_bytes=size // SUBSPACES))
    count("a dense step through transposed views", *turned_step)
    moved = 2 * PARAMETERS * (read + written)
    print(
        f"\nESTIMATE, not a measurement: with {PARAMETERS:,} bf16 parameters, a dense step moves "
        f"{moved / 1e9:.0f} GB, in {moved / BUS_BYTES_PER_SECOND:.1f} s at "
        f"{BUS_BYTES_PER_SECOND / 1e9:g} GB/s one way at a time."
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        count_kernels(Path(scratch))
