"""Dense search: E5 embeddings as Search-R1 computes them, and a FAISS index over a corpus."""

import json
import threading
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray
from transformers import AutoModel, AutoTokenizer

from copes.errors import UserError, first_line
from copes.tools.search.folder import PASSAGES, VECTORS
from copes.tools.search.passages import Hit, Passage, PassageFile
from copes.tools.search.remote import Batcher
from copes.utils.imports import require

Vectors = NDArray[np.float32]

_MAX_TOKENS = 512
_MAX_CHARACTERS = 32 * _MAX_TOKENS
_BATCH = 32

_E5_OF_DIMENSION = {384: "small", 768: "base", 1024: "large"}
_PASSAGES_AT_ONCE = 1024


class Encoder:
    def __init__(self, model: str, device: str = "cpu") -> None:
        try:
            self._tokenizer = AutoTokenizer.from_pretrained(model, split_special_tokens=True)
            encoder = AutoModel.from_pretrained(model, dtype=torch.float32, use_kernels=False)
            self._model = encoder.to(device).eval()
        except (OSError, ValueError) as error:
            raise UserError(
                f"cannot load the encoder {model} ({first_line(error)}): "
                "name an E5 model's folder or its name on the hub"
            ) from error
        self.dimension: int = self._model.config.hidden_size
        self._lock = threading.Lock()  # A tokenizer changes its own state as it pads and truncates.

    def query(self, text: str) -> Vectors:
        return self._encode([f"query: {text}"])

    def passages(self, contents: Sequence[str]) -> Vectors:
        vectors = np.empty((len(contents), self.dimension), np.float32)
        order = sorted(range(len(contents)), key=lambda row: len(contents[row]))  # Less padding.
        for start in range(0, len(order), _BATCH):
            rows = order[start : start + _BATCH]
            vectors[rows] = self._encode([f"passage: {contents[row]}" for row in rows])
        return vectors

    def _encode(self, texts: list[str]) -> Vectors:
        with self._lock, torch.inference_mode():
            batch = self._tokenizer(
                [text[:_MAX_CHARACTERS] for text in texts],
                max_length=_MAX_TOKENS,
                truncation=True,
                padding=True,
                return_tensors="pt",
            ).to(self._model.device)
            states = self._model(**batch).last_hidden_state
            # The sum has the mean's direction.
            pooled = (states * batch["attention_mask"].unsqueeze(-1)).sum(dim=1)
            return torch.nn.functional.normalize(pooled, dim=-1).cpu().numpy()


def build_dense(passages: Iterator[Passage], data: Path, model: str) -> int:
    faiss = require("faiss", "dense")
    encoder = Encoder(model, "cuda" if torch.cuda.is_available() else "cpu")
    index = faiss.IndexFlatIP(encoder.dimension)
    with open(data / PASSAGES, "w", encoding="utf-8") as file:
        while batch := list(islice(passages, _PASSAGES_AT_ONCE)):
            index.add(encoder.passages([passage.contents for passage in batch]))
            file.writelines(json.dumps(p._asdict(), ensure_ascii=False) + "\n" for p in batch)
    with open(data / VECTORS, "wb") as vectors:  # Python's errors name the cause; FAISS's do not.
        faiss.write_index(index, faiss.PyCallbackIOWriter(vectors.write))
    return int(index.ntotal)


class Dense:
    """Runs on the CPU, to leave the GPU to the model that is trained."""

    def __init__(self, vectors: Path, corpus: Path, model: str | None) -> None:
        faiss = require("faiss", "dense")
        try:
            # Mapped, so that the replicas on a machine share one copy.
            self._index = faiss.read_index(str(vectors), faiss.IO_FLAG_MMAP_IFC)
        except RuntimeError as error:
            raise UserError(
                f"{vectors} is not a whole FAISS index ({first_line(error):.160}): fetch it again"
            ) from error
        self._sign = -1.0 if self._index.metric_type == faiss.METRIC_L2 else 1.0
        self._rows = PassageFile(corpus)
        if len(self._rows) != self._index.ntotal:
            raise UserError(
                f"{vectors} has {self._index.ntotal:,} vectors but {corpus} has "
                f"{len(self._rows):,} rows: use the corpus that the index was built from"
            )
        model = model or f"intfloat/e5-{_E5_OF_DIMENSION.get(self._index.d, 'base')}-v2"
        self._encoder = Encoder(model)
        if self._encoder.dimension != self._index.d:
            raise UserError(
                f"{vectors} has {self._index.d} dimensions but {model} gives "
                f"{self._encoder.dimension}: name the encoder that built the index"
            )
        # A flat index is read from end to end, so queries that arrive together share a pass.
        self._batcher = Batcher(self._scan)

    def search(self, query: str, top_k: int) -> list[Hit]:
        if not query.strip():
            return []
        found = self._batcher.search(self._encoder.query(query), top_k)
        return [Hit(*self._rows[row], self._sign * score) for row, score in found if row >= 0]

    def close(self) -> None:
        """Do nothing, since the files are released with this object."""

    def _scan(self, vectors: Sequence[Vectors], top_k: int) -> list[list[tuple[int, float]]]:
        scores, rows = self._index.search(np.concatenate(vectors), top_k)
        pairs = zip(rows.tolist(), scores.tolist(), strict=True)
        return [list(zip(*pair, strict=True)) for pair in pairs]
