"""The checks of a proof, in order, and the page that they write. One that fails stops no other."""

import contextlib
import getpass
import importlib.util
import logging
import os
import re
import socket
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch

from copes.config.features import choose_engine, has_slots, trains_adapter
from copes.config.loading import load_config
from copes.config.schema import Config
from copes.errors import CopesError, UserError, first_line
from copes.proof import machine, members
from copes.proof.members import MemberTrial
from copes.proof.quantise import write_quantised
from copes.utils.files import replacing
from copes.utils.imports import how_to_install
from copes.weights.checkpoint import Checkpoint

LEFT_OUT = "[...]"
PASSED, FAILED, SKIPPED, NOT_RUN = "passed", "FAILED", "skipped", "not run"
_TITLE = "# CoPES on this machine"
_PRIVATE = (
    r"""(?<!\w)(['"])[^'"]*[/\\][^'"]*\1""",  # A quoted path, which may have spaces.
    r"[^\s(]*[/\\@][^\s)]*",  # A path, a hub name, a web address or a mail address.
    r"\b\d{1,3}(\.\d{1,3}){3}\b",
    r"(?<![\w:])(?=[0-9a-f:]*[0-9a-f])([0-9a-f]{0,4}:){2,7}[0-9a-f]{0,4}(?![\w:])",
    r"\b[a-z][\w.-]*:\d{2,5}\b",  # A host and its port.
    r"\b(hf_[a-z0-9]{20,}|GPU-[0-9a-f-]{8,})",
)

SETTINGS = {
    "reward": f"{members.__name__}:{members.hashed_reward.__name__}",
    "context_length": 2048,
    "batch_size": 2,
    "data.validation_size": 0,
    "strategy.rank": 1,
    "logging.tensorboard": False,
    # They would make the figures depend on how alike the members write.
    "speed.drafts": False,
}
ON_GPU = {"model": "Qwen/Qwen3-0.6B", "strategy.population": 128, "agent.max_tokens": 128}
ON_CPU = {
    "model": "HuggingFaceTB/SmolLM2-135M-Instruct",
    "dtype": "float32",
    "strategy.population": 16,
    "agent.max_tokens": 16,
}

log = logging.getLogger(__name__)


class Page:
    def __init__(self, checks: Sequence[str], private: Iterable[str] = ()) -> None:
        self.machine: dict[str, str] = {}
        self.figures: dict[str, str] = {}
        self.checks = dict.fromkeys(checks, (NOT_RUN, "", ""))
        """Each check's result, seconds and detail."""
        self._private = sorted({*private, *_own_names()} - {"", os.sep}, key=len, reverse=True)

    @property
    def has_passed(self) -> bool:
        return all(result in (PASSED, SKIPPED) for result, _, _ in self.checks.values())

    def verdict(self) -> str:
        counts = Counter(result for result, _, _ in self.checks.values())
        skipped = f", and {counts[SKIPPED]} could not be tried" if counts[SKIPPED] else ""
        return f"{counts[PASSED]} of {len(self.checks)} checks passed{skipped}"

    def write(self, path: Path) -> None:
        checks = [(name, *cells) for name, cells in self.checks.items()]
        parts = [
            _TITLE,
            f"{self.verdict()}. {LEFT_OUT} stands for a name, a path or an address.",
            self._table(("part", "found"), self.machine.items()),
            self._table(("check", "result", "seconds", "detail"), checks),
            self._table(("speed", "figure"), self.figures.items()),
        ]
        with replacing(path) as file:
            file.write(("\n\n".join(parts) + "\n").encode(errors="replace"))

    def _table(self, head: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
        # Only the last cell of a row holds text from elsewhere.
        body = [(*ours, _as_text(self._scrubbed(last))) for *ours, last in rows]
        return "\n".join(f"| {' | '.join(row)} |" for row in (head, ["---"] * len(head), *body))

    def _scrubbed(self, text: str) -> str:
        # A slash takes the rest of its word with it, once a known name has lost its spaces.
        for name in self._private:
            text = re.sub(rf"(?<![^\W_]){re.escape(name)}(?![^\W_])", "/", text, flags=re.I)
        for pattern in _PRIVATE:
            text = re.sub(pattern, LEFT_OUT, text, flags=re.I)
        return text


def is_page(path: Path) -> bool:
    """Return whether the file is one that a proof wrote."""
    with path.open("rb") as file:
        return file.read(len(_TITLE)) == _TITLE.encode()


def _own_names() -> list[str]:
    host = socket.gethostname()
    folders = [os.path.expanduser("~"), os.getcwd(), tempfile.gettempdir(), sys.prefix]
    names = [host, host.partition(".")[0], *folders]
    with contextlib.suppress(KeyError, OSError):  # A container's user may have no name.
        names.append(getpass.getuser())
    return names


def _as_text(text: str) -> str:
    """Keep a message from being read as Markdown or HTML."""
    return re.sub(r"[|<>`*&]|(?<=\])\(", r"\\\g<0>", " ".join(text.split()))


def prove(overrides: Mapping[str, Any], out: Path) -> Page:
    """Run every check, and write the page again after each, so that a crash leaves one too."""
    if out.exists() and not (out.is_file() and is_page(out)):
        raise UserError(f"{out} exists and is no earlier proof: name another file with --out")
    if not out.parent.is_dir():
        raise UserError(f"there is no folder {out.parent}: make it, or change --out")
    defaults = SETTINGS | (ON_GPU if torch.cuda.is_available() else ON_CPU)
    config = load_config(defaults, overrides)
    if not has_slots(config) or trains_adapter(config):
        raise UserError(
            "a proof trains batched members: leave method, strategy.rank and [adapter] as they are"
        )
    with tempfile.TemporaryDirectory(prefix="copes-proof-") as scratch:
        suite = _Suite(config, Path(scratch))
        page = Page(list(suite.checks), _private_values(config.model_dump(mode="json"), overrides))
        page.figures, page.machine = suite.figures, suite.machine
        page.machine["keys that were set"] = ", ".join(sorted(overrides)) or "none"
        for name, check in suite.checks.items():
            page.write(out)
            log.info("checking %s", name)
            start = time.perf_counter()
            result, detail = _result_of(check)
            page.checks[name] = result, f"{time.perf_counter() - start:.0f}", detail
            log.info("%s %s: %s", name, result, detail)
            torch.cuda.empty_cache()  # vLLM starts only on a GPU that is nearly free.
        page.write(out)
    return page


class _Suite:
    def __init__(self, config: Config, scratch: Path) -> None:
        self._config = config
        self._parameters = machine.MAX_TIMED_WEIGHTS
        self.machine: dict[str, str] = {}
        self.figures: dict[str, str] = {}
        self._batched_engine = ""
        folder, dense = scratch / "run", self._with(strategy={"rank": None, "perturb_prompt": None})
        adapter = self._with(adapter={"rank": config.strategy.rank})
        self.checks: dict[str, Callable[[], str]] = {
            "the self-check": self._self_check,
            "the sandbox": machine.check_sandbox,
            "the model": self._fetch_model,
            "weight work": lambda: machine.time_weight_work(self._parameters, self.figures),
            "dense members": lambda: MemberTrial(dense, "dense members").run(self.figures),
            "batched members": self._batched_members,
            "the members' kernel": self._members_kernel,
            "an adapter": lambda: MemberTrial(adapter, "an adapter's members").run(self.figures),
            "a quantised base": lambda: self._quantised_base(adapter, scratch),
            "training": lambda: members.train_to(1, self._config, folder, self.figures),
            "resuming": lambda: members.train_to(2, self._config, folder, self.figures),
            "the export": lambda: members.check_export(folder, scratch / "export"),
        }

    def _self_check(self) -> str:
        self.machine.update(machine.describe_machine())
        return machine.check_kernels()

    def _fetch_model(self) -> str:
        checkpoint = Checkpoint.open(self._config.model)
        self._parameters = sum(spec.size for spec in checkpoint.specs.values())
        return f"{checkpoint.config.get('model_type')}, with {self._parameters:,} stored values"

    def _batched_members(self) -> str:
        trial = MemberTrial(self._config, "batched members")
        try:
            return trial.run(self.figures)
        finally:
            self._batched_engine = trial.description
            # At this scale members write differently, so that a step has an update.
            self._config = self._with(strategy={"sigma": trial.sigma, "alpha": trial.sigma / 2})

    def _members_kernel(self) -> str:
        """Check the kernel. vLLM's workers already compared it with theirs as they started."""
        found = machine.check_members_kernel()
        if choose_engine(self._config) != "vllm":
            return f"{found}; it was not compared with vLLM's, since another engine ran"
        if "our kernel" not in self._batched_engine:
            cause = "vLLM's own took over" if self._batched_engine else "vLLM did not start"
            raise CopesError(f"{found}, but {cause}: see the warnings and the batched members")
        return f"{found}; it agrees with vLLM's on each shape of the model's layers"

    def _quantised_base(self, adapter: Config, scratch: Path) -> str:
        is_vllm = choose_engine(adapter) == "vllm"
        if not is_vllm and importlib.util.find_spec("compressed_tensors") is None:
            raise _Skipped(
                f"without vLLM it needs compressed-tensors: {how_to_install('quantised')}"
            )
        # The 4-bit kernels of vLLM's CPU build need AVX-512, and its 8-bit ones do not.
        scheme = "w8a8" if is_vllm and not torch.cuda.is_available() else "w4a16"
        packed, plain = write_quantised(Checkpoint.open(adapter.model), scratch, scheme)
        config = adapter.model_copy(update={"model": str(packed)})
        trial = MemberTrial(config, "members on a quantised base", reference=plain)
        return f"{scheme}: {trial.run(self.figures)}"

    def _with(self, **tables: Any) -> Config:
        settings = self._config.model_dump(mode="json", exclude_unset=True, exclude_none=True)
        return load_config(settings, tables)


class _Skipped(Exception):
    """A check needs something optional that this machine lacks."""


def _result_of(check: Callable[[], str]) -> tuple[str, str]:
    try:
        return PASSED, check()
    except _Skipped as reason:
        return SKIPPED, str(reason)
    except Exception as error:  # Whatever breaks on an untried machine is what the page is for.
        log.debug("traceback", exc_info=True)
        is_ours = isinstance(error, CopesError)
        return FAILED, str(error) if is_ours else f"{type(error).__name__}: {first_line(error)}"


def _private_values(values: Mapping[str, Any], overrides: Mapping[str, Any]) -> Iterator[str]:
    """Yield the texts that the user set, as typed and as resolved, but for the fixed choices."""
    for key, typed in overrides.items():
        resolved = values.get(key)
        if isinstance(typed, Mapping):
            yield from _private_values(resolved if isinstance(resolved, Mapping) else {}, typed)
        elif isinstance(typed, str) and key not in ("engine", "dtype", "device"):
            yield from (typed, str(resolved), Path(typed).name)
