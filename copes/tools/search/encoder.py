"""E5 embeddings as Search-R1 computes them: a prefix, the mean over tokens, unit length."""

import threading
from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from transformers import AutoModel, AutoTokenizer

from copes.errors import UserError, first_line

Vectors = NDArray[np.float32]

_MAX_TOKENS = 512
_MAX_CHARACTERS = 32 * _MAX_TOKENS
_BATCH = 32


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
