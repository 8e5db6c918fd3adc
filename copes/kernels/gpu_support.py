"""Whether this build's CUDA kernels can run on a GPU, and if not, what fixes that."""

from copes.errors import UserError
from copes.kernels.extension import native
from copes.utils.gpus import Gpu, Version, driver_cuda
from copes.utils.versions import release

OLDEST_GPU = (7, 5)
_PYPI_CUDA = (13, 0)
_INSTALL = "pip install --force-reinstall --no-deps . in the CoPES checkout"


def check_build(gpu: Gpu) -> None:
    """Raise UserError if the GPU is too old, or the kernels lack CUDA or are too new."""
    if gpu.capability < OLDEST_GPU:
        raise UserError(
            f"the {gpu.name} has compute capability {dotted(gpu.capability)}, and CoPES needs "
            f"{dotted(OLDEST_GPU)} or later (a T4, an RTX 20 or anything newer): use another GPU, "
            "or hide this one with CUDA_VISIBLE_DEVICES= to use the CPU"
        )
    driver = driver_cuda()
    if not native().CUDA_ARCHITECTURES:
        raise UserError(f"CoPES was built without CUDA, which the {gpu.name} needs: {_fix(driver)}")
    built = release(native().CUDA_VERSION)
    # Machine code runs on any driver of its major version, but PTX needs one as new as its nvcc.
    if driver and (built[0] > driver[0] or (built > driver and not _has_machine_code(gpu))):
        raise UserError(
            f"CoPES was built with CUDA {dotted(built)}, and the {gpu.name}'s driver supports "
            f"{dotted(driver)}: update the driver, or {_fix(driver)}"
        )


def dotted(version: Version) -> str:
    return ".".join(map(str, version))


def _has_machine_code(gpu: Gpu) -> bool:
    major, minor = gpu.capability
    built = native().CUDA_ARCHITECTURES.split()
    return any(f"sm_{major}{earlier}" in built for earlier in range(minor + 1))


def _fix(driver: Version | None) -> str:
    if driver is None or driver >= _PYPI_CUDA:
        return f"run COPES_CUDA=pypi {_INSTALL}"
    # PyPI has no nvcc before CUDA 13.
    return (
        f"get its nvcc with conda install -c conda-forge cuda-nvcc={dotted(driver)} and run "
        f"COPES_CUDA=1 CUDACXX=$CONDA_PREFIX/bin/nvcc {_INSTALL}"
    )
