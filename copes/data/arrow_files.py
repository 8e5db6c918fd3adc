"""Reads Parquet and Arrow files, and the folders that `Dataset.save_to_disk` writes."""

import json
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from copes.data.rows import Row, row_of
from copes.errors import UserError, first_line
from copes.utils.textfiles import read_text

_PARQUET, _ARROW_FILE, _ARROW_STREAM = b"PAR1", b"ARROW1", b"\xff\xff\xff\xff"
_STATE, _INFO, _SPLITS = "state.json", "dataset_info.json", "dataset_dict.json"
SAVED_DATASET_FILES = (_STATE, _INFO, _SPLITS)
_ROWS_AT_ONCE = 256

log = logging.getLogger(__name__)


def is_arrow(path: Path) -> bool:
    """Tell whether pyarrow reads the file: Parquet, or either of Arrow's own formats."""
    return _signature(path).startswith((_PARQUET, _ARROW_FILE, _ARROW_STREAM))


def _signature(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(len(_ARROW_FILE))
    except OSError:
        return b""  # The reader that is tried next names the cause.


def arrow_rows(path: Path) -> Iterator[Row]:
    import pyarrow
    from pyarrow import ipc, parquet

    signature = _signature(path)
    try:
        with pyarrow.OSFile(str(path)) as file:
            if signature.startswith(_PARQUET):
                table = parquet.ParquetFile(file)
                schema, batches = table.schema_arrow, table.iter_batches(_ROWS_AT_ONCE)
            else:
                reader = ipc.open_file(file) if signature == _ARROW_FILE else ipc.open_stream(file)
                schema, batches = reader.schema, reader.read_all().to_batches(_ROWS_AT_ONCE)
            features = _features(schema.metadata)
            rows = (cells for batch in batches for cells in batch.to_pylist())
            for number, cells in enumerate(rows, 1):
                yield row_of(f"{path} row {number}", cells, features)
    except (pyarrow.ArrowException, OSError, UnicodeDecodeError) as error:
        raise UserError(
            f"{path} is damaged or cut short ({first_line(error)}): fetch it again"
        ) from None


def _features(metadata: dict[bytes, bytes] | None) -> dict[str, Any]:
    """Return the columns' types, if the `datasets` library wrote the file."""
    try:
        return dict(json.loads((metadata or {})[b"huggingface"])["info"]["features"])
    except (ValueError, KeyError, TypeError, RecursionError):
        return {}


def is_saved_dataset(folder: Path) -> bool:
    return (folder / _SPLITS).is_file() or all((folder / n).is_file() for n in (_STATE, _INFO))


def saved_shards(folder: Path) -> list[Path]:
    """Return the shards of a saved data set. Of several splits it takes `train`, as on the hub."""
    try:
        if (folder / _SPLITS).is_file():
            splits = json.loads(read_text(folder / _SPLITS))["splits"]
            split = splits[0] if len(splits) == 1 else "train"
            if split not in splits:
                raise UserError(f"{folder} holds the splits {', '.join(splits)}: name one's folder")
            log.info("reading the %s split of %s", split, folder)
            folder /= split
        # `Dataset.map` leaves its caches beside the shards, so not every Arrow file is one.
        shards = json.loads(read_text(folder / _STATE))["_data_files"]
        return [folder / shard["filename"] for shard in shards]
    except (json.JSONDecodeError, KeyError, TypeError, RecursionError):
        raise UserError(f"{folder} is a damaged data set: save it again") from None
