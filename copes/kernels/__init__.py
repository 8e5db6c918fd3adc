"""The native kernels: noise, partition, perturbation and update, the same on every device."""

from copes.kernels.extension import build_info

__all__ = ["NOISE_FORMAT", "build_info", "self_check"]

NOISE_FORMAT = 2
"""The version of docs/noise-format.md. Each version keeps the bits of those before it."""


def self_check(device: str = "cpu") -> None:
    """Run every kernel on `device`, and raise CopesError if a bit differs from what it must be."""
    from copes.kernels.check import check_device  # It loads torch.

    check_device(device)
