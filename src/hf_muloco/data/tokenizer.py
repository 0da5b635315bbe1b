"""Load or train a tokenizer, and turn documents into tokens with it."""

import itertools
import json
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from tokenizers import Tokenizer, decoders, models, pre_tokenizers, processors, trainers

from hf_muloco.data.corpus import digest
from hf_muloco.data.errors import DataError, hub_error

BOS, EOS = "<|begin_of_text|>", "<|end_of_text|>"
MIN_VOCABULARY = 256 + 2
TRAINING_CHARACTERS = 2**26


def load_tokenizer(name: str) -> Any:
    """A tokenizer from a folder or the Hub, with a clear error if it is gated or missing.

    Args:
        name: A folder, or `owner/name` on the Hub.

    Example:
        ```python
        train_tokenizer(["Some text to learn from."], 300).save_pretrained("tokenizer")
        tokenizer = load_tokenizer("tokenizer")
        ```
    """
    from transformers import AutoTokenizer

    try:
        return AutoTokenizer.from_pretrained(name)
    except (OSError, ValueError) as error:
        raise hub_error(error, "tokenizer", name) from None


def train_tokenizer(documents: Iterable[str], vocab_size: int) -> Any:
    """A byte-level BPE of at most `vocab_size` tokens, from the first 64 million characters of `documents`.

    Args:
        documents: Texts.
        vocab_size: The most tokens, the 256 bytes and the special ones included.

    Example:
        ```python
        tokenizer = train_tokenizer(["Some text to learn from."], 300)
        ```
    """
    from transformers import PreTrainedTokenizerFast

    if vocab_size < MIN_VOCABULARY:
        raise DataError(f"A byte-level tokenizer needs a vocabulary of {MIN_VOCABULARY} or more, not {vocab_size}.")
    tokenizer = Tokenizer(models.BPE())
    tokenizer.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
    tokenizer.decoder = decoders.ByteLevel()
    trainer = trainers.BpeTrainer(
        vocab_size=vocab_size,
        special_tokens=[BOS, EOS],
        initial_alphabet=pre_tokenizers.ByteLevel.alphabet(),
        show_progress=False,
    )
    tokenizer.train_from_iterator(list(_first_characters(documents, TRAINING_CHARACTERS)), trainer)
    tokenizer.post_processor = processors.TemplateProcessing(
        single=f"{BOS} $A", pair=f"{BOS} $A {BOS} $B", special_tokens=[(BOS, tokenizer.token_to_id(BOS))]
    )
    return PreTrainedTokenizerFast(tokenizer_object=tokenizer, bos_token=BOS, eos_token=EOS, pad_token=EOS)


def _first_characters(documents: Iterable[str], limit: int) -> Iterator[str]:
    for text in documents:
        yield text
        limit -= len(text)
        if limit <= 0:
            return


class DocumentEncoder:
    """Encodes a document as a start token, its text and an end token. Text that spells a special token stays text."""

    def __init__(self, tokenizer: Any) -> None:
        self.last = tokenizer.sep_token_id if tokenizer.eos_token_id is None else tokenizer.eos_token_id
        if self.last is None:
            raise DataError("The tokenizer has no end-of-text token to put between documents. Set its eos_token.")
        self.first = self.last if tokenizer.bos_token_id is None else tokenizer.bos_token_id
        self.tokenizer, self.backend = tokenizer, None
        if hasattr(tokenizer, "backend_tokenizer"):
            # A copy: it is used from another thread, and any call by the user changes the original's settings.
            self.backend = Tokenizer.from_str(tokenizer.backend_tokenizer.to_str())
            self.backend.no_padding()
            self.backend.no_truncation()
            self.backend.encode_special_tokens = True

    def fingerprint(self) -> str:
        vocabulary = sorted(self.tokenizer.get_vocab().items())
        return f"{len(vocabulary)} tokens, {digest(json.dumps([vocabulary, self.first, self.last])):016x}"

    def __call__(self, texts: Sequence[str]) -> tuple[NDArray[np.int32], NDArray[np.bool_]]:
        """The documents' tokens end to end, and a mask of those that start a document."""
        if self.backend is not None:
            encoded = [each.ids for each in self.backend.encode_batch_fast(list(texts), add_special_tokens=False)]
        else:
            encoded = self.tokenizer(list(texts), add_special_tokens=False, split_special_tokens=True)["input_ids"]
        for ids in encoded:
            ids.insert(0, self.first)
            ids.append(self.last)
        offsets = np.cumsum([0, *map(len, encoded)])
        tokens = np.fromiter(itertools.chain.from_iterable(encoded), np.int32, offsets[-1])
        starts = np.zeros(len(tokens), dtype=bool)
        starts[offsets[:-1]] = True
        return tokens, starts
