"""The settings of a recipe that are not training arguments: the model, the data and the sample."""

from dataclasses import dataclass, field
from typing import Any

TRAINED_TOKENIZER = "train"


def _option(default: object, text: str) -> Any:
    return field(default=default, metadata={"help": text})


@dataclass
class Job:
    # Model
    model_size: str | None = _option(
        None, "A new model of one of the paper's sizes: 150m, 416m, 914m, 1.8b, 3.1b, 15b."
    )
    model_config: dict | None = _option(None, "Fields of the model's config to change, such as {hidden_size: 128}.")
    model_name_or_path: str | None = _option(None, "Go on from this causal language model, instead of a new one.")
    attn_implementation: str | None = _option(None, "Transformers' attention back end, such as flash_attention_2.")
    tokenizer: str | None = _option(None, "A folder, a Hub id, or `train` for a new BPE. Default: the model's.")

    # Data
    dataset: str | list[Any] | None = _option(
        None, "nemotron-cc, a Hub id, files, folders, patterns or URLs; or a mixture of these."
    )
    dataset_config: str | None = _option(None, "The config of a Hub dataset or a folder.")
    dataset_split: str = _option("train", "The split of a Hub dataset or a folder.")
    dataset_revision: str | None = _option(None, "The revision of a Hub dataset.")
    text_column: str = _option("text", "The column or JSON field that holds the text or its token ids.")
    text_unit: str | None = _option(
        None, "A document of a text file: line, paragraph or file. Default: line, or file in Markdown."
    )
    encoding: str = _option("utf-8", "The encoding of files that do not mark theirs, such as cp1252.")
    skip_bad_documents: bool = _option(False, "Warn about a document that cannot be read, instead of stopping.")
    quoted_fields: bool | None = _option(None, "Whether quotes enclose CSV and TSV fields. Default: unless in doubt.")
    sequence_length: int | None = _option(None, "Tokens in a sequence. Default: the model's context, up to 2048.")
    global_batch_size: int | None = _option(None, "Sequences per step over all workers. Sets the accumulation.")
    shuffle_window: int = _option(2**24, "Characters that each rank shuffles at a time. 0 keeps the order.")
    validation_fraction: float = _option(0.02, "The largest share of the dataset that is held out. 0 is none.")
    validation_bytes: int = _option(2**23, "The most text that is held out. The default is about 2M tokens.")
    eval_dataset: str | list[Any] | None = _option(None, "Validate on this, instead of holding documents out.")
    eval_split: str | None = _option(None, "Validate on this split of eval_dataset, or else of dataset.")

    # At the end
    sample_prompt: str = _option("The", "The start of the sample that the trained model writes.")
    sample_tokens: int = _option(60, "Tokens in the sample. 0 is no sample.")

    def __post_init__(self) -> None:
        if self.dataset is None:
            raise ValueError("The recipe names no dataset. Set `dataset` to nemotron-cc, a Hub id or your files.")
        if self.model_name_or_path and self.model_size:
            raise ValueError("Set model_size for a new model or model_name_or_path for an existing one, not both.")
        if not (self.model_name_or_path or self.model_size or self.model_config):
            raise ValueError("The recipe names no model. Set model_size, model_config or model_name_or_path.")
        if not (self.tokenizer or self.model_name_or_path):
            raise ValueError("The recipe names no tokenizer. Set `tokenizer` to a folder, a Hub id, or `train`.")
        if self.tokenizer == TRAINED_TOKENIZER and self.model_name_or_path:
            raise ValueError("A new tokenizer would not match the model in model_name_or_path. Drop `tokenizer`.")
        for name, least in (
            ("global_batch_size", 1),
            ("sequence_length", 2),
            ("shuffle_window", 0),
            ("sample_tokens", 0),
        ):
            if getattr(self, name) is not None and getattr(self, name) < least:
                raise ValueError(f"{name}={getattr(self, name)} must be {least} or more.")
