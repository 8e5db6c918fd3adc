"""The native kernels: noise, partition, perturbation and update, the same on every device."""

from copes.kernels.extension import build_info

__all__ = ["NOISE_FORMAT", "build_info", "self_check"]

NOISE_FORMAT = 1
"""The version of docs/noise-format.md. A ledger replays only under the format that wrote it."""


def self_check(device: str = "cpu") -> None:
    """Run every kernel on `device`, and raise CopesError if a bit differs from what it must be."""
    from copes.kernels.check import check_device  # It loads torch.

    check_device(device)
