"""What the installed vLLM and its device can do, as far as the engine's arguments depend on it."""

from dataclasses import dataclass
from typing import get_args

from copes.utils.imports import require

PROPOSER_METHOD = "custom_class"


@dataclass(frozen=True)
class Build:
    on_cpu: bool
    memory: int
    """The machine's free bytes for the CPU build, and else a GPU's whole size, or 0 if unknown."""
    takes_proposer: bool = True
    """Only the V1 model runner takes a custom proposer, and vLLM 0.34 removed both."""
    capability: int = 0
    """The GPU's compute capability, such as 89."""
    has_flashinfer: bool = True
    """False if FlashInfer would have to compile its kernels, and there is no CUDA toolkit."""


def installed_build() -> Build:
    """Ask vLLM, which this imports."""
    from vllm import envs
    from vllm.config.speculative import SpeculativeMethod
    from vllm.platforms import current_platform
    from vllm.utils.flashinfer import has_flashinfer

    v2_forced = getattr(envs, "VLLM_USE_V2_MODEL_RUNNER", None)
    takes_proposer = PROPOSER_METHOD in get_args(SpeculativeMethod) and not v2_forced
    if current_platform.is_cpu():
        return Build(True, require("psutil", "vllm").virtual_memory().available, takes_proposer)
    try:
        memory = current_platform.get_device_total_memory()
        capability = current_platform.get_device_capability().to_int()
    except Exception:  # With no usable GPU, vLLM's own start-up says what is wrong.
        memory = capability = 0
    return Build(False, memory, takes_proposer, capability, has_flashinfer())
