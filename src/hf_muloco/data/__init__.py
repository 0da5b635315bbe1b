"""Text from the Hub or from files, tokenized and packed on the fly, in a disjoint part for each rank."""

from hf_muloco.data.broadcast import load_once
from hf_muloco.data.corpus import Corpus
from hf_muloco.data.documents import DataError
from hf_muloco.data.sources import open_source
from hf_muloco.data.token_stream import PackedDataset, TokenStream
from hf_muloco.data.tokenizer import load_tokenizer, train_tokenizer

__all__ = [
    "Corpus",
    "DataError",
    "PackedDataset",
    "TokenStream",
    "load_once",
    "load_tokenizer",
    "open_source",
    "train_tokenizer",
]
