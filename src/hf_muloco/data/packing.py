"""Cut tokenized documents into sequences of one length."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.utils.data import Dataset
from transformers import PreTrainedTokenizerBase

from hf_muloco.data.corpus import BySource
from hf_muloco.data.errors import DataError
from hf_muloco.data.records import Document
from hf_muloco.data.tokenizer import DocumentEncoder
from hf_muloco.modeling.loss import IGNORE_INDEX

Example = dict[str, Tensor]


def check_length(sequence_length: int) -> None:
    if sequence_length < 2:
        raise DataError(f"sequence_length={sequence_length} leaves no token to predict. Use 2 or more.")


def to_example(tokens: NDArray[np.int32], starts: NDArray[np.bool_]) -> Example:
    """Positions restart with each document, and no token is predicted from the document before it."""
    ids, places = tokens.astype(np.int64), np.arange(len(tokens))
    return {
        "input_ids": torch.from_numpy(ids),
        "position_ids": torch.from_numpy(places - np.maximum.accumulate(places * starts)),
        "labels": torch.from_numpy(np.where(starts, IGNORE_INDEX, ids)),
    }


class PackedDataset(Dataset[Example]):
    """Documents packed for evaluation. Sequences overlap by one token, so that each token is predicted exactly once.

    Args:
        documents: Texts. The validation documents of a mixture are also evaluated source by source.
        tokenizer: A Transformers tokenizer.
        sequence_length: Tokens in a sequence.

    Example:
        ```python
        tokenizer = train_tokenizer(["Some text to learn from."], 300)
        validation = PackedDataset(["Some more text.", "And more."], tokenizer, 8)
        ```
    """

    def __init__(self, documents: Sequence[Document], tokenizer: PreTrainedTokenizerBase, sequence_length: int) -> None:
        check_length(sequence_length)
        if not documents:
            raise DataError("There is no document to evaluate on. Give more text, or a separate eval_dataset.")
        encoder = DocumentEncoder(tokenizer)
        tokens, starts = encoder(documents)
        self.documents = documents
        self.sequence_length = sequence_length
        sources = documents.sources if isinstance(documents, BySource) else {}
        self.parts = {name: PackedDataset(own, tokenizer, sequence_length) for name, own in sources.items() if own}
        #: What a model card calls these documents.
        self.name: str | None = None
        #: UTF-8 bytes of text, and the tokens that are predicted for it. Their ratio turns a loss into bits per byte.
        self.num_bytes = sum(len(encoder.text(document).encode()) for document in documents)
        self.num_targets = len(tokens) - int(starts.sum())
        # Padding is a run of one-token documents, which have no targets.
        padding = -(len(tokens) - 1) % (sequence_length - 1)
        self.tokens = np.pad(tokens, (0, padding), constant_values=encoder.last)
        self.starts = np.pad(starts, (0, padding), constant_values=True)

    def __len__(self) -> int:
        return (len(self.tokens) - 1) // (self.sequence_length - 1)

    def __getitem__(self, index: int) -> Example:
        start = range(len(self))[index] * (self.sequence_length - 1)
        window = slice(start, start + self.sequence_length)
        return to_example(self.tokens[window], self.starts[window])
