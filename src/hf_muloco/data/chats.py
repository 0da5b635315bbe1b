"""Conversations as examples, whose tokens lie on disk."""

import json
import logging
import tempfile
from array import array
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import Dataset
from transformers import PreTrainedTokenizerBase

from hf_muloco.data.chat_templates import ChatEncoder
from hf_muloco.data.errors import DataError
from hf_muloco.data.packing import Example
from hf_muloco.data.records import Document
from hf_muloco.modeling.loss import IGNORE_INDEX

logger = logging.getLogger(__name__)


class ChatDataset(Dataset[Example]):
    """The examples of chats, cut to `sequence_length` tokens. `documents` were read with `chats=True`.

    The tokens and labels are in a temporary file without a name, at 8 bytes a token, which is mapped into memory.
    """

    #: As a `PackedDataset` has them.
    parts: dict[str, Any] = {}
    name: str | None = None

    def __init__(
        self,
        documents: Iterable[Document],
        tokenizer: PreTrainedTokenizerBase,
        sequence_length: int,
        assistant_only: bool,
        ignored_fields: Sequence[str] = (),
    ) -> None:
        encode = ChatEncoder(tokenizer, assistant_only, ignored_fields)
        #: The token that the answers end with.
        self.end_token = encode.end_token
        self.sequence_length = sequence_length
        self.num_targets = self.num_bytes = 0
        self._starts = array("q", [0])
        count = cut = unused = 0
        with tempfile.TemporaryFile() as file:
            for document in documents:
                examples, before = encode(json.loads(document)), len(self)
                for ids, labels in examples:
                    if targets := [label for label in labels[1:sequence_length] if label != IGNORE_INDEX]:
                        pairs = np.array([ids, labels], np.int32).T[:sequence_length]
                        file.write(pairs.tobytes())
                        self._starts.append(self._starts[-1] + len(pairs))
                        self.num_targets += len(targets)
                        self.num_bytes += len(tokenizer.decode(targets).encode())
                count += 1
                cut += any(len(ids) > sequence_length for ids, _ in examples)
                unused += len(self) == before
            if not len(self):
                raise DataError(f"None of {count:,} chat(s) has a token to learn from in its first {sequence_length}.")
            file.flush()
            self._pairs = np.memmap(file, np.int32, "r", shape=(self._starts[-1], 2))
        if cut or unused:
            message = "Of %d chats, %d are cut to sequence_length=%d, and %d are left out for having nothing to learn."
            logger.warning(message, count, cut, sequence_length, unused)

    def __len__(self) -> int:
        return len(self._starts) - 1

    def __getitem__(self, index: int) -> Example:
        place = range(len(self))[index]
        ids, labels = np.array(self._pairs[self._starts[place] : self._starts[place + 1]].T, np.int64, order="C")
        return {"input_ids": torch.from_numpy(ids), "labels": torch.from_numpy(labels)}

    def first(self, count: int) -> list[Example]:
        return [self[place] for place in range(min(count, len(self)))]


def pad_chats(examples: Sequence[Example]) -> Example:
    """On the right, where a causal model does not look, so that any token will do."""

    def padded(rows: list[torch.Tensor], value: int) -> torch.Tensor:
        return pad_sequence(rows, batch_first=True, padding_value=value)

    return {
        "input_ids": padded([each["input_ids"] for each in examples], 0),
        "attention_mask": padded([torch.ones_like(each["input_ids"]) for each in examples], 0),
        "labels": padded([each["labels"] for each in examples], IGNORE_INDEX),
    }
