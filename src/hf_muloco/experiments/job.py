"""The settings of a recipe that are not training arguments: the model, the data and the sample."""

from dataclasses import dataclass, field
from typing import Any

TRAINED_TOKENIZER = "train"
#: The settings that say nothing of where a worker's data is, or of what is in it.
OF_THE_MODEL = (
    "model_size",
    "model_config",
    "model_name_or_path",
    "tokenizer",
    "lora_rank",
    "lora_config",
    "chats",
    "assistant_only_loss",
    "sequence_length",
)
#: The least and the most of each size. A slip of the finger beyond them would fill the memory, or never end.
SIZES = {
    "lora_rank": (1, 2**14),
    "global_batch_size": (1, 2**24),
    "sequence_length": (2, 2**24),
    "shuffle_window": (0, 2**34),
    "validation_bytes": (0, 2**32),
    "sample_tokens": (0, 2**24),
}
MAX_LAYERS, MAX_MODEL_SIZE = 1024, 2**24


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
    lora_rank: int | None = _option(None, "Train a LoRA adapter of this rank, and leave the model frozen.")
    lora_config: dict | None = _option(None, "Fields of PEFT's LoraConfig, such as {lora_alpha: 32}.")

    # Data
    dataset: str | list[Any] | None = _option(
        None, "nemotron-cc, a Hub id, files, folders, patterns or URLs; or a mixture of these."
    )
    dataset_config: str | None = _option(None, "The config of a Hub dataset or a folder.")
    dataset_split: str = _option("train", "The split of a Hub dataset or a folder.")
    dataset_revision: str | None = _option(None, "The revision of a Hub dataset.")
    text_column: str = _option("text", "The column or JSON field that holds the text or its token ids.")
    chats: bool = _option(False, "The data are conversations, which the tokenizer's chat template writes out.")
    assistant_only_loss: bool = _option(False, "Learn only from the assistant's turns of a chat.")
    ignored_chat_fields: list[str] | None = _option(None, "Fields of a turn to leave out, such as a timestamp.")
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
        if self.lora_rank and not self.model_name_or_path:
            raise ValueError("LoRA adapts a pretrained model. Set model_name_or_path, or drop lora_rank.")
        if self.lora_config and (self.lora_rank is None or "r" in self.lora_config):
            raise ValueError("Give the adapter's rank as lora_rank, and its other settings in lora_config.")
        if self.assistant_only_loss and not self.chats:
            raise ValueError("assistant_only_loss applies to chats. Set `chats: true`, or drop it.")
        for name, (least, most) in SIZES.items():
            if (size := getattr(self, name)) is not None and not least <= size <= most:
                raise ValueError(f"{name}={size} must be {least} or more, and at most {most:,}.")
        for name, size in (self.model_config or {}).items():
            most = MAX_LAYERS if name.endswith(("layers", "n_layer")) else MAX_MODEL_SIZE
            if type(size) is int and size > most and not name.endswith("theta"):
                raise ValueError(f"model_config: {name}={size} must be at most {most:,}.")
