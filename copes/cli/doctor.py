"""The commands that check a machine: `copes doctor`, `copes plan` and `copes prove`."""

import importlib.util
import json
import platform
import subprocess
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Literal

import click

from copes import __version__
from copes.cli.options import ListsCommand, set_option
from copes.errors import CopesError, first_line
from copes.utils.hardware import visible_gpus
from copes.utils.imports import how_to_install, untested

# What to import, and the extra that installs it.
PACKAGES = {
    "torch": None,
    "transformers": None,
    "pydantic": None,
    "latex2sympy2_extended": None,
    "tantivy": None,
    "pyarrow": None,
    "vllm": "vllm",
    "ray": "ray",
    "faiss": "dense",
    "datasets": "data",
    "matplotlib": "report",
    "tensorboard": "tensorboard",
    "wandb": "wandb",
    "trl": "grpo",
    "peft": "grpo",
    "compressed_tensors": "quantised",
    "xgrammar": "structured",
    "openpyxl": "excel",
}
# CoPES needs neither, but transformers imports them wherever they are installed.
TORCH_COMPANIONS = ("torchvision", "torchaudio")
IMPORT_SECONDS = 300


@dataclass(frozen=True)
class Finding:
    state: Literal["ok", "absent", "BROKEN"]
    subject: str
    detail: str


def findings() -> Iterator[Finding]:
    place = f"{__version__} in {Path(__file__).parent}"
    yield Finding(
        "ok", "copes", f"{place}; Python {platform.python_version()}, {platform.machine()}"
    )
    yield _checked("kernels", _build)
    owners = metadata.packages_distributions()
    modules = [*PACKAGES, *filter(importlib.util.find_spec, TORCH_COMPANIONS)]
    with ThreadPoolExecutor(4) as threads:
        yield from threads.map(lambda name: _package(name, owners.get(name, [])), modules)
    yield _checked("self-check", _cpu_self_check)
    yield _checked("gpu", _gpus)
    yield _checked("sandbox", _sandbox)


def _checked(subject: str, check: Callable[[], str | Finding]) -> Finding:
    try:
        found = check()
    except CopesError as error:
        return Finding("BROKEN", subject, str(error))
    except Exception as error:  # A broken library fails in its own way, and is listed above.
        return Finding("BROKEN", subject, f"{type(error).__name__}: {first_line(error)}")
    return found if isinstance(found, Finding) else Finding("ok", subject, found)


def _package(module: str, distributions: list[str]) -> Finding:
    extra = PACKAGES.get(module)
    fix = how_to_install(extra) if extra else "pip install CoPES again"
    if module in TORCH_COMPANIONS:
        fix = "install the build that matches torch's version and CUDA, if you need it"
    if importlib.util.find_spec(module) is None:
        return Finding("absent" if extra else "BROKEN", module, f"not installed: {fix}")
    # In a process of its own, since a library built for another torch may crash on import.
    command = [sys.executable, "-c", f"import {module}"]
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=IMPORT_SECONDS)
    except subprocess.TimeoutExpired:
        return Finding("BROKEN", module, f"its import hangs: uninstall it, then {fix}")
    if done.returncode:
        cause = (done.stderr.strip().splitlines() or [f"exit status {done.returncode}"])[-1]
        return Finding("BROKEN", module, f"does not import ({cause}): uninstall it, then {fix}")
    versions = {metadata.version(name) for name in distributions}
    return Finding("ok", module, untested(module) or ", ".join(sorted(versions)))


def _build() -> str:
    from copes.kernels import NOISE_FORMAT, build_info

    built = build_info()
    targets = " ".join(built["cuda_architectures"])
    cuda = f"{built['cuda_version']} for {targets}" if targets else "not built"
    return (
        f"noise format {NOISE_FORMAT}; CPU paths {', '.join(built['cpu_paths_built'])}, "
        f"using {built['cpu_path']}; CUDA {cuda}"
    )


def _cpu_self_check() -> str:
    from copes.kernels import self_check

    self_check("cpu")
    return "the CPU kernels match the reference bit for bit"


def _gpus() -> str | Finding:
    import torch

    from copes.engines.preflight import torch_problem
    from copes.kernels import self_check
    from copes.kernels.extension import check_build

    for gpu in visible_gpus():
        if problem := torch_problem(gpu):
            return Finding("BROKEN", "gpu", problem)
        check_build(gpu)
    if not torch.cuda.is_available():
        cause = "finds no GPU" if torch.version.cuda else "is built without CUDA"
        return Finding("absent", "gpu", f"torch {cause}, so training runs on the CPU")
    names = []
    for index in range(torch.cuda.device_count()):
        self_check(f"cuda:{index}")
        card = torch.cuda.get_device_properties(index)
        names.append(f"{card.name} ({card.total_memory / 2**30:.0f} GB)")
    return f"{', '.join(names)}: the CUDA kernels match the reference bit for bit"


def _sandbox() -> Finding:
    from copes.tools.python import isolation_status

    isolation = isolation_status()
    return Finding("ok" if isolation.isolated else "BROKEN", "sandbox", isolation.summary)


@click.command("doctor")
def doctor_command() -> None:
    """Check what was built and what was found.

    The exit status is 1 if something that training needs is broken.
    """
    healthy = True
    for finding in findings():
        click.echo(f"{finding.state:<8}{finding.subject:<16}{finding.detail}")
        healthy &= finding.state != "BROKEN"
    raise click.exceptions.Exit(0 if healthy else 1)


@click.command("plan")
@click.argument("model")
@click.option(
    "--context",
    metavar="TOKENS",
    help="Such as 131072 or 128K. Default: 128K, or the model's limit if that is lower.",
)
@click.option(
    "--gpu",
    metavar="[Nx]GPU",
    help="Say what fits these GPUs, and how long a step takes. Such as 24, 4x48 or 2xH100.",
)
@click.option(
    "--rank", type=click.IntRange(1, 512), help="Count the slots of members of this rank."
)
@click.option("--slots", type=click.IntRange(1), default=128, help="How many slots. Default: 128.")
@click.option("--json", "as_json", is_flag=True, help="Print the figures as JSON.")
def plan_command(
    model: str, context: str | None, gpu: str | None, rank: int | None, slots: int, as_json: bool
) -> None:
    """Work out what auto would train, and the memory that each method needs.

    MODEL is a folder, its config.json, or a hub name. No weights are fetched. A quantised model is
    sized by its real bytes.
    """
    from copes.memory import describe, make_plan, parse_tokens

    figures = make_plan(model, None if context is None else parse_tokens(context), gpu, rank, slots)
    click.echo(json.dumps(figures) if as_json else describe(figures))


@click.command("prove", cls=ListsCommand)
@click.option(
    "--out",
    type=click.Path(path_type=Path, dir_okay=False),
    default="copes-proof.md",
    show_default=True,
    metavar="PAGE",
    help="The page to write.",
)
@set_option
def prove_command(out: Path, assignments: tuple[str, ...]) -> None:
    """Try every part of training on this machine, and write a page about it.

    The exit status is 1 if a check fails.
    """
    from copes.config.loading import parse_overrides
    from copes.proof.suite import prove
    from copes.utils.concurrency import sigterm_as_interrupt

    with sigterm_as_interrupt():
        page = prove(parse_overrides(assignments), out)
    click.echo(f"{page.verdict()}; the page is {out}")
    raise click.exceptions.Exit(0 if page.has_passed else 1)
