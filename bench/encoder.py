"""A BERT sentence encoder in NumPy, so that the text sets need no deep-learning framework."""

import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from bench.packages import imported
from harness.vectors import Matrix, unit_length

_TOKENS_A_BATCH = 1024


@dataclass(frozen=True)
class Encoder:
    weights: Mapping[str, Matrix]
    tokenizer: Any
    layers: int
    heads: int

    @classmethod
    def named(cls, model: str) -> Self:
        """Loads a model by its name on Hugging Face."""
        os.environ.setdefault("HF_HUB_DISABLE_TELEMETRY", "1")
        download = imported("huggingface_hub", "huggingface_hub", "safetensors", "tokenizers<0.23").hf_hub_download
        config = json.loads(Path(download(model, "config.json")).read_text())
        weights = imported("safetensors.numpy").load_file(download(model, "model.safetensors"))
        tokenizer = imported("tokenizers").Tokenizer.from_file(download(model, "tokenizer.json"))
        tokenizer.no_padding()
        return cls(weights, tokenizer, config["num_hidden_layers"], config["num_attention_heads"])

    def embed(self, texts: Sequence[str]) -> Matrix:
        """The mean of each text's last layer, at unit length. Texts of one length go together, without padding."""
        tokens = [encoded.ids for encoded in self.tokenizer.encode_batch(texts)]
        lengths = np.array([len(ids) for ids in tokens])
        rows = np.empty((len(texts), self.weights["embeddings.LayerNorm.bias"].size), np.float32)
        for length in np.unique(lengths):
            alike = np.flatnonzero(lengths == length)
            for batch in np.array_split(alike, 1 + len(alike) * length // _TOKENS_A_BATCH):
                rows[batch] = self._last_layer(np.array([tokens[text] for text in batch])).mean(axis=1)
        return unit_length(rows)

    def _last_layer(self, tokens: NDArray[np.int64]) -> Matrix:
        texts, length = tokens.shape
        word, position, kind = (
            self.weights[f"embeddings.{name}_embeddings.weight"] for name in ("word", "position", "token_type")
        )
        state = self._normalised((word[tokens] + position[:length] + kind[0]).reshape(tokens.size, -1), "embeddings")
        for layer in (f"encoder.layer.{number}" for number in range(self.layers)):
            attended = self._dense(self._attend(state, texts, layer), f"{layer}.attention.output.dense")
            state = self._normalised(state + attended, f"{layer}.attention.output")
            hidden = _gelu(self._dense(state, f"{layer}.intermediate.dense"))
            state = self._normalised(state + self._dense(hidden, f"{layer}.output.dense"), f"{layer}.output")
        return state.reshape(texts, length, -1)

    def _attend(self, state: Matrix, texts: int, layer: str) -> Matrix:
        by_head = (texts, len(state) // texts, self.heads, -1)
        query, key, value = (
            self._dense(state, f"{layer}.attention.self.{part}").reshape(by_head).swapaxes(1, 2)
            for part in ("query", "key", "value")
        )
        scores = query @ key.swapaxes(2, 3) / query.shape[3] ** 0.5
        shares = np.exp(scores - scores.max(axis=3, keepdims=True))
        return np.asarray((shares / shares.sum(axis=3, keepdims=True) @ value).swapaxes(1, 2).reshape(state.shape))

    def _dense(self, state: Matrix, name: str) -> Matrix:
        result = state @ self.weights[f"{name}.weight"].T
        result += self.weights[f"{name}.bias"]
        return np.asarray(result)

    def _normalised(self, state: Matrix, name: str) -> Matrix:
        state = state - state.mean(axis=1, keepdims=True)
        state *= np.sqrt(state.shape[1] / np.einsum("ij,ij->i", state, state))[:, None]
        return np.asarray(state * self.weights[f"{name}.LayerNorm.weight"] + self.weights[f"{name}.LayerNorm.bias"])


def _gelu(values: Matrix) -> Matrix:
    """By the usual approximation with tanh, in place and in pieces that stay in the processor's cache."""
    for start in range(0, len(values), 32):
        piece = values[start : start + 32]
        piece *= 0.5 + 0.5 * np.tanh(piece * (0.7978846 + 0.0356774 * piece * piece))
    return values
