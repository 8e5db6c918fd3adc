"""What is checked of this machine before an engine loads a model."""

from dataclasses import replace

from copes.engines.protocol import EngineSpec
from copes.errors import UserError
from copes.kernels.extension import check_build, dotted
from copes.utils.hardware import Gpu, driver_cuda, gpus_for
from copes.utils.imports import check_release, release
from copes.utils.progress import warn_once
from copes.weights.layout import Layout


def check_engine(spec: EngineSpec) -> None:
    """Raise UserError if the engine cannot work here, and warn if it is untested or slow."""
    if spec.engine == "vllm":
        check_release("vllm")
        check_release("transformers")
    else:
        check_release("transformers", "copes.engines.transformers.engine")
    for gpu in check_gpus(spec.device, spec.ranks):
        if spec.dtype != "bfloat16" or gpu.has_bfloat16:
            continue
        problem = f"the {gpu.name} has no bfloat16 arithmetic"
        if spec.engine == "vllm":
            raise UserError(
                f"{problem}, which vLLM needs for it: set dtype=float16, or engine=transformers "
                "for a run that began in bfloat16"
            )
        warn_once(f"{problem}, so torch emulates it slowly: a new run can set dtype=float16")


def check_gpus(device: str, count: int = 1) -> list[Gpu]:
    """Return the GPUs that a run on `device` uses, once the kernels are known to suit them."""
    gpus = gpus_for(device, count)
    if gpus and (problem := torch_problem(gpus[0])):
        if device != "auto":
            raise UserError(problem)
        warn_once(f"{problem}, or set device=cpu")
        return []
    for gpu in gpus:
        check_build(gpu)
    return gpus


def torch_problem(gpu: Gpu) -> str | None:
    """Return why the installed torch cannot use the GPU, with the fix, or None if it can."""
    import torch

    driver, built = driver_cuda(), torch.version.cuda
    if built and (driver is None or release(built)[0] <= driver[0]):
        return None
    cause = f"for CUDA {built}, which is too new for the driver" if built else "without CUDA"
    wanted = f"CUDA {dotted(driver)} or earlier" if driver else "CUDA"
    return (
        f"torch cannot use the {gpu.name}, since it is built {cause}: "
        f"install a torch for {wanted} (see pytorch.org/get-started)"
    )


def fit_dtype(layout: Layout, device: str, count: int) -> Layout:
    """Return the layout with float16 for bfloat16, if one of the run's GPUs has no bfloat16."""
    if all(spec.dtype != "bfloat16" for spec in layout):
        return layout
    gpu = next((gpu for gpu in gpus_for(device, count) if not gpu.has_bfloat16), None)
    if gpu is None or torch_problem(gpu):
        return layout
    warn_once(
        f"the {gpu.name} has no bfloat16 arithmetic, so the model runs in float16: "
        "if its values overflow, set dtype=float32"
    )
    return tuple(replace(s, dtype="float16") if s.dtype == "bfloat16" else s for s in layout)
