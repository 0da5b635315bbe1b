"""Put a stream back on the files, the order and the tokenizer that a run began with, where the defaults have moved."""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from transformers import Trainer

from hf_muloco.data import PackedDataset, TokenStream, load_tokenizer
from hf_muloco.data.order import BLOCKS
from hf_muloco.data.stream import ORDER
from hf_muloco.data.tokenizer import DocumentEncoder


def follow_checkpoint(trainer: Trainer, saved: Mapping[str, Any], folder: Path) -> list[str]:
    """`saved` is the fingerprint of the data in the checkpoint at `folder`. Returns notes for the user.

    What this cannot make match is left as it is, to be refused by name.
    """
    stream, notes = trainer.train_dataset, []
    if not isinstance(stream, TokenStream) or "stream seed" not in saved:
        return []
    stream.order = saved.get(ORDER, BLOCKS)
    corpus = stream.corpus
    encoder = stream.encoder
    if stream.order != BLOCKS:
        return []
    with suppress(ValueError, OSError, KeyError, TypeError):
        differs = corpus.fingerprint() != saved["dataset"]
        if differs and (earlier := corpus.as_released()) and earlier.fingerprint() == saved["dataset"]:
            stream.corpus = earlier
            notes.append(f"the run goes on with the {len(earlier.source.shards):,} file(s) that it began with")
    # One that was trained at start saw the first documents of a new run's order, and has no name.
    moved = stream.corpus is not corpus or not corpus.is_small
    if moved and not encoder.tokenizer.name_or_path and encoder.fingerprint() != saved["tokenizer"]:
        with suppress(ValueError):
            if (kept := DocumentEncoder(load_tokenizer(str(folder)))).fingerprint() == saved["tokenizer"]:
                stream.encoder = kept
                notes.append("the tokenizer is the checkpoint's")
    if stream.encoder is not encoder and trainer.processing_class is encoder.tokenizer:
        trainer.processing_class = stream.encoder.tokenizer
    if notes and isinstance(packed := trainer.eval_dataset, PackedDataset):
        documents = stream.corpus.validation if packed.documents is corpus.validation else packed.documents
        trainer.eval_dataset = PackedDataset(documents, stream.encoder.tokenizer, packed.sequence_length)
        trainer.eval_dataset.name = packed.name
    return notes
