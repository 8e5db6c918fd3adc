"""An index folder: a manifest that names one data folder. Renaming the manifest publishes it."""

import json
import os
import re
import shutil
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Literal

import filelock
from pydantic import BaseModel, Field

from copes.errors import UserError
from copes.utils.files import check_format, sync

VERSION = 1
MANIFEST = "copes-index.json"
_LOCK = "copes-index.lock"
VECTORS, PASSAGES = "vectors.index", "passages.jsonl"
"""The files in the data folder of a dense index."""
_DATA = r"^copes-index-[0-9a-f]{16}$"

Kind = Literal["bm25", "dense"]


class Manifest(BaseModel):
    version: int
    kind: Kind
    passages: int
    encoder: str | None
    data: str = Field(pattern=_DATA)
    sizes: dict[str, int]
    """The size of each data file, so that a copy that was cut short is refused."""


def write_index(
    folder: Path, kind: Kind, encoder: str | None, fill: Callable[[Path], int]
) -> Manifest:
    """Have `fill` write the data and count its passages. An older index serves until it is done."""
    if folder.exists() and not folder.is_dir():
        raise UserError(f"{folder} is a file: name a folder for the index")
    is_new = not folder.exists()
    folder.mkdir(parents=True, exist_ok=True)
    try:
        with filelock.FileLock(folder / _LOCK, blocking=False):
            return _replace_index(folder, kind, encoder, fill)
    except filelock.Timeout:
        raise UserError(f"another copes index is writing {folder}: wait for it") from None
    except BaseException:
        if is_new:
            with suppress(OSError):
                (folder / _LOCK).unlink(missing_ok=True)
                folder.rmdir()
        raise


def _replace_index(
    folder: Path, kind: Kind, encoder: str | None, fill: Callable[[Path], int]
) -> Manifest:
    # Make room by removing what killed builds left, unless a damaged manifest may name any of it.
    with suppress(UserError):
        _remove_data(folder, read_manifest(folder).data if (folder / MANIFEST).exists() else "")
    data = folder / f"copes-index-{os.urandom(8).hex()}"
    try:
        data.mkdir()
        passages = fill(data)
        sizes = {file.name: file.stat().st_size for file in sorted(data.iterdir())}
        manifest = Manifest(
            version=VERSION,
            kind=kind,
            passages=passages,
            encoder=encoder,
            data=data.name,
            sizes=sizes,
        )
        (data / MANIFEST).write_text(manifest.model_dump_json(indent=1))
        for path in (*data.iterdir(), data):
            sync(path)
    except BaseException:
        shutil.rmtree(data, ignore_errors=True)
        raise
    os.replace(data / MANIFEST, folder / MANIFEST)
    sync(folder)
    _remove_data(folder, data.name)
    return manifest


def _remove_data(folder: Path, kept: str) -> None:
    for other in folder.iterdir():
        if re.match(_DATA, other.name) and other.name != kept:
            shutil.rmtree(other, ignore_errors=True)


def read_manifest(folder: Path) -> Manifest:
    try:
        values = json.loads((folder / MANIFEST).read_bytes())
        check_format(f"the index {folder}", values["version"], VERSION)
        manifest = Manifest.model_validate(values)
    except UserError:
        raise
    except (ValueError, TypeError, KeyError):
        raise damaged(folder, f"{MANIFEST} cannot be read") from None
    for name, size in manifest.sizes.items():
        file = folder / manifest.data / name
        if not file.is_file() or file.stat().st_size != size:
            raise damaged(folder, f"{name} is missing or has changed")
    return manifest


def damaged(folder: Path, cause: str) -> UserError:
    return UserError(f"the index {folder} is damaged ({cause}): build it again with copes index")
