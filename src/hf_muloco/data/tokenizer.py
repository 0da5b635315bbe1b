"""Load or train a tokenizer, and turn documents into tokens with it."""

import functools
import itertools
import json
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from tokenizers import Tokenizer, decoders, models, pre_tokenizers, processors, trainers
from transformers import PreTrainedTokenizerBase

from hf_muloco.data.corpus import digest
from hf_muloco.data.documents import DataError, Document, Tokens, hub_error
from hf_muloco.network import START_ATTEMPTS, with_retries

BOS, EOS = "<|begin_of_text|>", "<|end_of_text|>"
MIN_VOCABULARY = 256 + 2
TRAINING_CHARACTERS = 2**26
# A tokenizer takes over 100 bytes for each character, so a longer text is given to it in stretches.
LONG_TEXT, STRETCH, CONTEXT = 2**20, 2**17, 256
WORD_END = re.compile(r"[^\W\d_](?=\s)")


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
        return with_retries(lambda: AutoTokenizer.from_pretrained(name), f"Loading {name}", START_ATTEMPTS)
    except (OSError, ValueError) as error:
        raise hub_error(error, "tokenizer", name) from None


def train_tokenizer(documents: Iterable[Document], vocab_size: int) -> Any:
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


def _first_characters(documents: Iterable[Document], limit: int) -> Iterator[str]:
    for text in documents:
        if isinstance(text, Tokens):
            raise DataError("The dataset holds token ids, not text. Set `tokenizer` to the one that made them.")
        yield from (text[start:stop] for start, stop in _stretches(text))
        limit -= len(text)
        if limit <= 0:
            return


def _stretches(text: str) -> Iterator[tuple[int, int]]:
    """A long text is cut where a word ends, if one does."""
    start = 0
    while len(text) > LONG_TEXT and len(text) - start > 2 * STRETCH:
        word = WORD_END.search(text, start + STRETCH, start + 2 * STRETCH)
        yield start, (start := word.end() if word else start + 2 * STRETCH)
    yield start, len(text)


def vocabulary_digest(tokenizer: PreTrainedTokenizerBase, *special_ids: int) -> str:
    vocabulary = sorted(tokenizer.get_vocab().items())
    return f"{len(vocabulary)} tokens, {digest(json.dumps([vocabulary, *special_ids])):016x}"


class DocumentEncoder:
    """Encodes a document as a start token, its text and an end token. Text that spells a special token stays text."""

    def __init__(self, tokenizer: PreTrainedTokenizerBase) -> None:
        self.last = tokenizer.sep_token_id if tokenizer.eos_token_id is None else tokenizer.eos_token_id
        if self.last is None:
            raise DataError("The tokenizer has no end-of-text token to put between documents. Set its eos_token.")
        self.first = self.last if tokenizer.bos_token_id is None else tokenizer.bos_token_id
        self.tokenizer = tokenizer
        self.backend = None
        if hasattr(tokenizer, "backend_tokenizer"):
            # A copy: it is used from another thread, and any call by the user changes the original's settings.
            self.backend = Tokenizer.from_str(tokenizer.backend_tokenizer.to_str())
            self.backend.no_padding()
            self.backend.no_truncation()
            self.backend.encode_special_tokens = True

    @functools.cached_property
    def vocabulary(self) -> int:
        return max(self.tokenizer.get_vocab().values()) + 1

    def fingerprint(self) -> str:
        return vocabulary_digest(self.tokenizer, self.first, self.last)

    def text(self, document: Document) -> str:
        if isinstance(document, str):
            return document
        return self.tokenizer.decode(document.ids.tolist(), skip_special_tokens=True)

    def __call__(self, texts: Sequence[Document]) -> tuple[NDArray[np.int32], NDArray[np.bool_]]:
        """The documents' tokens end to end, and a mask of those that start a document."""
        short = [text for text in texts if isinstance(text, str) and len(text) <= LONG_TEXT]
        encoded = self._encode(short)
        for ids in encoded:
            ids.insert(0, self.first)
            ids.append(self.last)
        if len(short) == len(texts):
            lengths = list(map(len, encoded))
            tokens = np.fromiter(itertools.chain.from_iterable(encoded), np.int32, sum(lengths))
        else:
            ready = (np.array(ids, np.int32) for ids in encoded)
            documents = [document for text in texts for document in self._documents(text, ready)]
            lengths, tokens = list(map(len, documents)), np.concatenate(documents, dtype=np.int32)
        starts = np.zeros(len(tokens), dtype=bool)
        starts[np.cumsum([0, *lengths])[:-1]] = True
        return tokens, starts

    def _encode(self, texts: list[str]) -> list[list[int]]:
        if self.backend is not None:
            return [encoding.ids for encoding in self.backend.encode_batch_fast(texts, add_special_tokens=False)]
        return self.tokenizer(texts, add_special_tokens=False, split_special_tokens=True)["input_ids"] if texts else []

    def _documents(self, text: Document, ready: Iterator[NDArray[np.int32]]) -> list[NDArray[Any]]:
        if isinstance(text, Tokens):
            return self._from_ids(text.ids)
        if len(text) <= LONG_TEXT:
            return [next(ready)]
        parts = [np.array([self.first], np.int32)]
        for start, stop in _stretches(text):
            # With what precedes it, so that a stretch gets no mark of a text's start, and its tokens are the whole's.
            before, joined = self._encode([text[max(0, start - CONTEXT) : end] for end in (start, stop)])
            fits = joined[: len(before)] == before
            parts.append(np.array(joined[len(before) :] if fits else self._encode([text[start:stop]])[0], np.int32))
        return [np.concatenate([*parts, [self.last]], dtype=np.int32)]

    def _from_ids(self, ids: NDArray[np.int32]) -> list[NDArray[Any]]:
        """A row gets the start and end tokens that it lacks. One that was packed is cut at its start tokens."""
        if (largest := int(ids.max(initial=0))) >= self.vocabulary:
            raise DataError(
                f"The dataset has the token id {largest}, but the tokenizer has {self.vocabulary} tokens. Set "
                "`tokenizer` to the one that made the dataset."
            )
        head, tail = ([self.first] if ids[0] != self.first else []), ([self.last] if ids[-1] != self.last else [])
        ids = np.concatenate([np.array(head, np.int32), ids, np.array(tail, np.int32)])
        return [ids] if self.first == self.last else np.split(ids, np.flatnonzero(ids == self.first)[1:])
