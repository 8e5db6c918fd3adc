"""The adapters' files in the folder that the trainer shares with its servers.

Each engine has a folder of its own there, whose random name also begins its adapters' names. It
holds a lock for as long as it lives, so that what a killed one left can be told from what another
run is using.
"""

import json
import os
import re
import secrets
import shutil
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from filelock import BaseFileLock, FileLock
from safetensors.torch import save

from copes.errors import UserError, first_line
from copes.kernels.lora import split_factors
from copes.weights.checkpoint import ADAPTER_CONFIG
from copes.weights.lora import LoraFactors, Shapes, float16_balance
from copes.weights.peft_folder import ADAPTER_WEIGHTS, factor_name

_OWNER = re.compile(r"copes-[0-9a-f]{16}")
_ADAPTER = re.compile(rf"({_OWNER.pattern})-\w+")


class AdapterFiles:
    def __init__(self, folder: str, shapes: Shapes, lora_rank: int) -> None:
        # vLLM takes a relative path that it cannot find for a name on the hub.
        self.shared = Path(os.path.abspath(os.path.expanduser(folder)))
        self._shapes = shapes
        self._lora_rank = lora_rank
        self.owner = f"copes-{secrets.token_hex(8)}"
        self._lock = self._lock_of(self.owner)
        try:
            # The folder appears only once its lock is held, or another run could remove it.
            self._lock.acquire()
            (self.shared / self.owner).mkdir()
        except OSError as error:
            raise self._unwritable(error) from error

    def name(self, label: object) -> str:
        return f"{self.owner}-{label}"

    def path(self, name: str) -> Path:
        return self.shared / self.owner / name

    def write(self, name: str, factors: LoraFactors) -> Path:
        """Write a PEFT adapter, with only those layers that the factors change."""
        values, tensors = factors.flat(self._shapes, self._lora_rank), {}
        modules = [module for module in self._shapes if not factors.only or module in factors.only]
        pairs = split_factors(self._shapes, values, self._lora_rank)
        for module in modules:
            up, down = pairs[module]
            # The server may compute in float16, whatever the checkpoint's dtype.
            balance = float16_balance(down)
            tensors[factor_name(module, "A")] = down / balance
            tensors[factor_name(module, "B")] = up.T.contiguous() * balance
        # The factors already hold the adapter's scale.
        config = {"peft_type": "LORA", "r": self._lora_rank, "lora_alpha": self._lora_rank}
        path = self.path(name)
        try:
            path.mkdir(parents=True, exist_ok=True)
            (path / ADAPTER_CONFIG).write_text(json.dumps(config | {"target_modules": modules}))
            (path / ADAPTER_WEIGHTS).write_bytes(save(tensors))
        except OSError as error:
            raise self._unwritable(error) from error
        return path

    def delete(self, name: str) -> None:
        shutil.rmtree(self.path(name), ignore_errors=True)

    def owner_of(self, card: Mapping[str, Any]) -> str | None:
        """Return the engine that loaded an adapter from this folder, or None for any other."""
        found = _ADAPTER.fullmatch(str(card.get("id")))
        is_from_here = found and card.get("root") == str(self.shared / found[1] / found[0])
        return found[1] if found and is_from_here else None

    def is_dead(self, owner: str) -> bool:
        """Return whether an engine has ended. If the file system cannot tell, it has not."""
        try:
            with self._lock_of(owner) as lock:
                os.unlink(lock.lock_file)
        except OSError:  # filelock's Timeout is one.
            return False
        return True

    def remove_stale_adapters(self) -> None:
        for folder in self.shared.glob("copes-*"):
            owner = folder.name
            if _OWNER.fullmatch(owner) and owner != self.owner and self.is_dead(owner):
                shutil.rmtree(folder, ignore_errors=True)

    def close(self) -> None:
        shutil.rmtree(self.shared / self.owner, ignore_errors=True)
        with suppress(OSError):
            os.unlink(self._lock.lock_file)
        self._lock.release()

    def _lock_of(self, owner: str) -> BaseFileLock:
        path = self.shared / f"{owner}.lock"
        return FileLock(path, thread_local=False, blocking=False, fallback_to_soft=False)

    def _unwritable(self, error: OSError) -> UserError:
        return UserError(
            f"cannot write to server.folder {self.shared} ({error.strerror or first_line(error)}): "
            "name a writable folder that has room and file locks"
        )
