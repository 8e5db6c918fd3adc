"""Bytes that a step sends between two Ray nodes' replicas and the driver, for two model sizes.

    python -m benchmarks.traffic [--steps 3]

The counts are the kernel's, for each TCP socket, so they include all that Ray adds. Needs `ss`.
"""

import argparse
import math
import os
import re
import subprocess
import tempfile
from collections import Counter
from contextlib import closing
from pathlib import Path

import psutil
import transformers

from copes.workers.pool import start_pool
from copes.workers.settings import ClusterSettings
from copes.workers.spec import History
from tests.support import tiny_models
from tests.support.clusters import evaluate, prepared_from, two_nodes
from tests.support.trainers import write_config

WIDTHS = (64, 768)


def build(folder: Path, width: int) -> Path:
    config = transformers.AutoConfig.from_pretrained(tiny_models.build("gpt2", folder))
    config.n_embd = width
    transformers.set_seed(0)
    transformers.AutoModelForCausalLM.from_config(config).save_pretrained(folder)
    return folder


def bytes_so_far() -> Counter[str]:
    """Sent and received by the driver; and sent by any process of the cluster."""
    family = {os.getpid(), *(child.pid for child in psutil.Process().children(recursive=True))}
    totals: Counter[str] = Counter()
    for line in subprocess.check_output(["ss", "-tinpHO"], text=True).splitlines():
        fields = {key: int(value) for key, value in re.findall(r"(\w+)[:=](\d+)", line)}
        if fields.get("pid") in family:
            totals["all"] += fields.get("bytes_sent", 0)
        if fields.get("pid") == os.getpid():
            totals["driver"] += fields.get("bytes_sent", 0) + fields.get("bytes_received", 0)
    return totals


def measure(folder: Path, width: int, address: str, steps: int) -> tuple[int, float, float]:
    config = write_config(folder, build(folder / "model", width))
    prepared = prepared_from(config, **{"strategy.population": 40, "strategy.subspaces": 4})
    with closing(start_pool(prepared.spec, History(), 2, ClusterSettings(address=address))) as pool:
        before = bytes_so_far()
        for step in range(steps):
            pool.apply(evaluate(pool, prepared, step)[1])
        sent = bytes_so_far() - before
    parameters = sum(math.prod(spec.shape) for spec in prepared.header.layout)
    return parameters, sent["driver"] / steps, sent["all"] / steps


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=3)
    steps = parser.parse_args().steps
    with tempfile.TemporaryDirectory() as scratch, two_nodes() as (head, _):
        rows = [measure(Path(scratch, str(width)), width, head.address, steps) for width in WIDTHS]
    print("| parameters | to and from the driver, a step | with Ray's own heartbeats |")
    print("| ---: | ---: | ---: |")
    for row in rows:
        cells = (f"{n:,.0f} ({n / first:.2f}x)" for n, first in zip(row, rows[0], strict=True))
        print(f"| {' | '.join(cells)} |")
    print("\nBytes, for 40 members of 2 problems. Heartbeats grow with the time that a step takes.")


if __name__ == "__main__":
    main()
