"""The low-rank update beside torch.addmm on stored factors: python benchmarks/low_rank_update.py

The kernel's time includes making the factors from their seeds, and torch's does not. torch gets
only the rows and members of each subspace, already gathered, and adds in float32.
"""

import argparse
import itertools
import math
import time
from collections.abc import Callable

import torch

from copes import CoPES, Member, Update
from copes.kernels import build_info, self_check
from copes.kernels.lora import member_factors
from copes.kernels.plan import Plan
from copes.kernels.work import Coordinates
from copes.strategy.records import Direction

Shapes = dict[str, tuple[int, ...]]

# The hidden size, the size of the keys and that of the feed-forward layer.
MODELS = {"SmolLM2-135M": (576, 192, 1536), "SmolLM2-360M": (960, 320, 2560)}


def layer_shapes(model: str, layers: int) -> Shapes:
    hidden, keys, wide = MODELS[model]
    layer = [(hidden, hidden), (keys, hidden), (wide, hidden)] * 2 + [(hidden, wide)]
    return {f"{i}.{j}": shape for i in range(layers) for j, shape in enumerate(layer)}


def stored_factors(
    shapes: Shapes, members: list[Member]
) -> list[tuple[str, torch.Tensor, torch.Tensor, torch.Tensor]]:
    """Return for each matrix and subspace its name, its rows, and the two sides of its product."""
    stored = []
    for subspace in range(members[0].subspaces):
        factors = [member_factors(shapes, each) for each in members if each.subspace == subspace]
        for name in shapes:
            left, right = (torch.cat([each[name][side] for each in factors]) for side in (0, 1))
            rows = left.any(0).nonzero().squeeze(1)
            stored.append((name, rows, left[:, rows].T.contiguous(), right))
    return stored


def compare(
    shapes: Shapes, members: list[Member], clock: Callable[[], float], repeats: int
) -> tuple[float, float]:
    """Return the least seconds that the kernel and torch take for the sum of the members."""
    first = members[0]
    directions = tuple(Direction(each.seed, each.subspace, each.scale) for each in members)
    update = Update(0, first.subspaces, first.partition_seed, directions, rank=first.rank)
    base = {name: torch.zeros(shape) for name, shape in shapes.items()}
    plan = Plan(Coordinates({name: tensor.numel() for name, tensor in base.items()}), base)
    stored = stored_factors(shapes, members)
    parts = [base[name][rows] for name, rows, _, _ in stored]

    def with_torch() -> None:
        for part, (_, _, left, right) in zip(parts, stored, strict=True):
            torch.addmm(part, left, right, out=part)

    best = [math.inf, math.inf]
    for _ in range(repeats):
        for i, work in enumerate([lambda: plan.update(update), with_torch]):
            start = clock()
            work()
            best[i] = min(best[i], clock() - start)
    for part, (name, rows, _, _) in zip(parts, stored, strict=True):
        torch.testing.assert_close(base[name][rows], part)
    return best[0], best[1]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--layers", type=int, default=2, help="how many of a model's layers")
    parser.add_argument("--rank", type=int, default=1)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--cpu-time", action="store_true", help="for a machine that is not quiet")
    options = parser.parse_args()
    if min(options.layers, options.rank, options.repeats) < 1:
        parser.error("--layers, --rank and --repeats must be at least 1")
    clock = time.process_time if options.cpu_time else time.perf_counter
    self_check()
    print(
        f"{build_info()['cpu_path']}, {torch.get_num_threads()} threads, float32, "
        f"rank {options.rank}, {options.layers} layers, by {clock.__name__}\n"
    )
    print("| matrices of | N | K | kernel, ms | torch.addmm, ms | share of torch's speed |")
    print("| --- | --- | --- | --- | --- | --- |")
    for model, population, subspaces in itertools.product(MODELS, (256, 1024), (1, 4)):
        members = list(CoPES(population, subspaces, rank=options.rank).ask(0))
        ours, theirs = compare(layer_shapes(model, options.layers), members, clock, options.repeats)
        print(
            f"| {model} | {population} | {subspaces} | {ours * 1e3:.1f} | {theirs * 1e3:.1f} "
            f"| {theirs / ours:.2f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
