"""A machine that seems to have GPUs: its nvidia-smi and its driver are stand-ins."""

import os

from copes.engines import preflight
from copes.kernels import extension

T4, V100, A100 = "7.5, Tesla T4", "7.0, Tesla V100", "8.0, NVIDIA A100"


def pretend(monkeypatch, folder, cards, free=None, driver=(13, 0)):
    """`free` is each card's MiB."""
    rows = enumerate(zip(free or [16000] * len(cards), cards, strict=True))
    listing = "".join(f"echo GPU-{n}abc, {size}, {card}\n" for n, (size, card) in rows)
    (folder / "nvidia-smi").write_text(f"#!/bin/sh\n{listing}")
    (folder / "nvidia-smi").chmod(0o755)
    monkeypatch.setenv("PATH", f"{folder}{os.pathsep}{os.environ['PATH']}")
    for name in ("CUDA_VISIBLE_DEVICES", "CUDA_DEVICE_ORDER"):
        monkeypatch.delenv(name, raising=False)
    for module in (preflight, extension):
        monkeypatch.setattr(module, "driver_cuda", lambda: driver)
    preflight.warn_once.cache_clear()
