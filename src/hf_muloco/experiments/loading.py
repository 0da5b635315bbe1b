"""From a job's settings to its model, tokenizer and datasets."""

import dataclasses
import functools
import itertools
import json
import math
import typing
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import torch
from accelerate import init_empty_weights
from huggingface_hub.errors import StrictDataclassError
from safetensors import safe_open
from torch import Tensor
from transformers import AutoConfig, AutoModelForCausalLM, PreTrainedConfig, PreTrainedModel
from transformers.utils import CONFIG_NAME, SAFE_WEIGHTS_INDEX_NAME, SAFE_WEIGHTS_NAME, cached_file

from hf_muloco.data import Corpus, PackedDataset, TokenStream, load_once, load_tokenizer, open_source, train_tokenizer
from hf_muloco.data.chats import ChatDataset, require_template
from hf_muloco.data.corpus import BySource
from hf_muloco.data.documents import DataError, Document, hub_error
from hf_muloco.data.hub_datasets import is_offline
from hf_muloco.data.sources import Source, names_remote_data
from hf_muloco.distributed.control import all_ranks
from hf_muloco.distributed.mesh import divisors
from hf_muloco.distributed.randomness import seeded
from hf_muloco.experiments.recipes import TRAINED_TOKENIZER, Job, convert_value, kinds_of
from hf_muloco.hub.adapters import import_peft
from hf_muloco.modeling import MuLoCoGemmaConfig, MuLoCoGemmaForCausalLM
from hf_muloco.network import START_ATTEMPTS, with_retries, without_secrets
from hf_muloco.paper import SEQUENCE_LENGTH
from hf_muloco.trainer.arguments import MuLoCoTrainingArguments
from hf_muloco.trainer.placement import STORED, Values, sample_values, set_aside
from hf_muloco.units import format_bytes, nearest

T = TypeVar("T")


# Open a pretrained model for training in fp32, and leave its weights in their files until it has been sharded.


def open_pretrained(
    name: str,
    config: PreTrainedConfig,
    attn_implementation: str | None = None,
    local_only: bool = False,
    frozen_dtype: torch.dtype | None = None,
) -> Any:
    """A model that trains as `from_pretrained(dtype=torch.float32)` would, and may be on the meta device until then.

    An adapter's base is loaded at once, in `frozen_dtype`.
    """
    load = functools.partial(
        AutoModelForCausalLM.from_pretrained,
        name,
        config=config,
        attn_implementation=attn_implementation,
        local_files_only=local_only,
        # On a GPU, Transformers would fetch kernels from the Hub at the first step, and fail if it cannot be reached.
        use_kernels=False,
    )
    if frozen_dtype or getattr(config, "quantization_config", None):
        return load(dtype=frozen_dtype or torch.float32)
    # In the files' own type, Transformers maps the tensors into memory and reads none of them.
    model, report = load(dtype="auto", output_loading_info=True)
    if report["missing_keys"] or not all(map(_is_as_stored, model.state_dict().values())):
        del model
        return load(dtype=torch.float32)
    if model.dtype != torch.float32:
        _upcast_buffers(model)
    values = set_aside(model, upcast=Tensor.is_floating_point)
    folder = Path(str(cached_file(name, CONFIG_NAME, local_files_only=True))).parent
    setattr(model, STORED, values | _mapped_one_by_one(folder, values, model.base_model_prefix))
    return model


def _mapped_one_by_one(folder: Path, values: Values, prefix: str) -> Values:
    """Those of `values` that the files hold as they are. A page that was read counts as memory until it is unmapped."""
    files, found = [folder / SAFE_WEIGHTS_NAME], Values()
    if not files[0].is_file():
        index = folder / SAFE_WEIGHTS_INDEX_NAME
        names = json.loads(index.read_bytes())["weight_map"].values() if index.is_file() else ()
        files = [folder / name for name in set(names)]
    for file in files:
        with safe_open(file, "pt") as opened:
            keys = list(opened.keys())
        for key in keys:
            if (name := key if key in values else f"{prefix}.{key}") in values:
                loaded, stored = values[name](), _mapped(file, key)
                is_mapped = loaded.is_contiguous() and not loaded.untyped_storage().resizable()
                if (
                    is_mapped
                    and loaded.shape == stored.shape
                    and torch.equal(sample_values(loaded), sample_values(stored))
                ):
                    found[name] = functools.partial(_mapped, file, key)
    return found


def _mapped(file: Path, key: str) -> Tensor:
    with safe_open(file, "pt") as opened:
        return opened.get_tensor(key)


def _is_as_stored(tensor: Tensor) -> bool:
    """Whether loading cannot have rounded it. A config may name a narrower type than the files have."""
    return not tensor.is_floating_point() or tensor.dtype == torch.float32 or not tensor.untyped_storage().resizable()


def _upcast_buffers(model: PreTrainedModel) -> None:
    """Buffers that are in no file, such as Gemma's embedding scale, were worked out in the narrow type."""
    for module in model.modules():
        if getattr(vars(module).get("config"), "dtype", None) is not None:
            module.config.dtype = torch.float32
    with init_empty_weights(include_buffers=False):
        exact = dict(type(model)(model.config).named_buffers(remove_duplicate=False))
    saved = model.state_dict()
    for name, buffer in list(model.named_buffers(remove_duplicate=False)):
        if buffer.is_floating_point():
            owner, _, attribute = name.rpartition(".")
            setattr(model.get_submodule(owner), attribute, buffer.float() if name in saved else exact[name])


DEFAULT_SIZE = "150m"
# Text that is counted in epochs is tokenized at the start, and held in memory.
MAX_TABLE_BYTES = 2**30


class ModelAndData(NamedTuple):
    model: Any
    tokenizer: Any
    stream: TokenStream | PackedDataset | ChatDataset
    validation: PackedDataset | ChatDataset | None


def fit_batch(job: Job, args: MuLoCoTrainingArguments, num_readers: int, accumulation_is_given: bool) -> None:
    """Set the accumulation that gives `global_batch_size`. The micro-batch is the largest that fits, up to its own."""
    if job.global_batch_size is None:
        return
    per_reader, spare = divmod(job.global_batch_size, num_readers)
    if spare:
        raise ValueError(
            f"global_batch_size={job.global_batch_size} does not divide among {num_readers} ranks or hosted workers. "
            f"Use a multiple of {num_readers}."
        )
    if accumulation_is_given and per_reader != args.per_device_train_batch_size * args.gradient_accumulation_steps:
        raise ValueError("global_batch_size sets gradient_accumulation_steps. Give only one of them.")
    # A baseline's workers are one by now, and must not multiply the accumulation again.
    args.num_workers = args.num_workers if args.has_outer_step else 1
    args.per_device_train_batch_size = max(n for n in divisors(per_reader) if n <= args.per_device_train_batch_size)
    args.gradient_accumulation_steps = per_reader // args.per_device_train_batch_size


def model_config(job: Job, local_only: bool = False) -> Any:
    changes = dict(job.model_config or {})
    if job.attn_implementation:
        changes["attn_implementation"] = job.attn_implementation
    try:
        if job.model_name_or_path is None:
            return MuLoCoGemmaConfig.from_size(job.model_size or DEFAULT_SIZE, **changes)
        try:
            load = functools.partial(AutoConfig.from_pretrained, job.model_name_or_path, local_files_only=local_only)
            config = with_retries(load, f"Loading {job.model_name_or_path}", START_ATTEMPTS)
        except OSError as error:
            raise hub_error(error, "model", job.model_name_or_path) from None
        for name, value in (job.model_config or {}).items():
            if not hasattr(config, name):
                raise ValueError(
                    f"{name!r} is not a setting of the model. Did you mean {nearest(name, config.to_dict())!r}?"
                )
            setattr(config, name, value)
        return config
    except StrictDataclassError as error:
        raise ValueError(f"model_config: {' '.join(str(error).split())}") from None


def sequence_length(wanted: int | None, config: PreTrainedConfig) -> int:
    context = getattr(config.get_text_config(), "max_position_embeddings", None)
    if wanted and context and wanted > context:
        raise ValueError(
            f"sequence_length={wanted} is more than the model's context of {context}. Shorten it, or set "
            "max_position_embeddings in model_config."
        )
    return wanted or min(context or SEQUENCE_LENGTH, SEQUENCE_LENGTH)


def empty_model(config: PreTrainedConfig, job: Job | None = None) -> Any:
    """The model on the meta device, which takes no memory. It has the `job`'s adapter, if there is one."""
    with torch.device("meta"):
        model = AutoModelForCausalLM.from_config(config)
    return (
        import_peft().get_peft_model(model, lora_config(job), low_cpu_mem_usage=True)
        if job and job.lora_rank
        else model
    )


def lora_config(job: Job) -> Any:
    """By default it adapts every linear layer, and is scaled by 2."""
    kind, given = import_peft().LoraConfig, dict(job.lora_config or {})
    known = [field.name for field in dataclasses.fields(kind)]
    for name in (name for name in given if name not in known):
        raise ValueError(f"lora_config: {name!r} is not a setting of LoRA. Did you mean {nearest(name, known)!r}?")
    types = typing.get_type_hints(kind)
    for name, value in given.items():
        # A number or a flag may stand in quotes, as it may at the top of a recipe.
        if isinstance(value, str) and (kinds := kinds_of(types[name])).isdisjoint((str, list, dict)):
            try:
                given[name] = convert_value(value, kinds | ({float} if int in kinds else set()))
            except ValueError as error:
                raise ValueError(f"lora_config: {name}: {error}") from None
    defaults = {"lora_alpha": 2 * (job.lora_rank or 0), "target_modules": "all-linear", "task_type": "CAUSAL_LM"}
    return kind(r=job.lora_rank, **defaults | given)


def for_worker(job: Job, worker: int) -> Job:
    """With the worker's number in place of `{worker}` in the names of the data."""
    named = json.loads(json.dumps([job.dataset, job.eval_dataset], default=str).replace("{worker}", str(worker)))
    return dataclasses.replace(job, dataset=named[0], eval_dataset=named[1])


def as_table(job: Job, documents: Iterable[Document], tokenizer: object, length: int) -> PackedDataset | ChatDataset:
    if job.chats:
        return ChatDataset(documents, tokenizer, length, job.assistant_only_loss, job.ignored_chat_fields or ())
    return PackedDataset(documents if isinstance(documents, list) else list(documents), tokenizer, length)


def job_source(job: Job, dataset: Any, split: str) -> Source:
    same = dataset == job.dataset
    if isinstance(dataset, list):
        dataset = [entry if isinstance(entry, dict) else str(entry) for entry in dataset]
    return open_source(
        dataset,
        job.dataset_config if same else None,
        split,
        revision=job.dataset_revision if same else None,
        text_column=job.text_column,
        text_unit=job.text_unit,
        encoding=job.encoding,
        quoted_fields=job.quoted_fields,
        skip_bad_documents=job.skip_bad_documents,
        chats=job.chats,
    )


def first_documents(source: Source, max_bytes: int) -> list[Document]:
    """The documents of `source` in order, until they hold `max_bytes`. A mixture's sources share those."""
    if source.parts:
        return BySource({name: first_documents(p, math.ceil(max_bytes * p.weight)) for name, p in source.parts.items()})
    documents, size = [], 0
    for text, _ in itertools.chain.from_iterable(shard.read() for shard in source.shards):
        if size >= max_bytes:
            break
        if text.strip():
            documents.append(text)
            size += len(text.encode())
    return documents


def training_corpus(job: Job) -> Corpus:
    fraction = 0 if job.eval_dataset or job.eval_split else job.validation_fraction
    return Corpus(job_source(job, job.dataset, job.dataset_split), fraction, job.validation_bytes)


def separate_validation(job: Job) -> list[Document]:
    """The documents of `eval_dataset` or `eval_split`."""
    dataset = job.eval_dataset or job.dataset
    if isinstance(dataset, list) and not job.eval_dataset:
        # The splits that a mixture's entries name are those to train on, so they do not apply here.
        own = ("split", "dataset_split")
        dataset = [
            {k: v for k, v in entry.items() if k not in own} if isinstance(entry, dict) else entry for entry in dataset
        ]
        job = dataclasses.replace(job, dataset=dataset)
    return first_documents(job_source(job, dataset, job.eval_split or "train"), job.validation_bytes)


def validation_name(job: Job) -> str:
    """What the run is evaluated on, for its card."""
    dataset = job.eval_dataset or job.dataset
    entries = dataset if isinstance(dataset, list) else [dataset]
    paths = [entry["path"] if isinstance(entry, dict) else entry for entry in entries]
    name = without_secrets(
        ", ".join(str(location) for path in paths for location in (path if isinstance(path, list) else [path]))
    )
    return name + (f", {job.eval_split}" if job.eval_split else "" if job.eval_dataset else ", validation")


def load_validation(job: Job) -> list[Document]:
    return separate_validation(job) if job.eval_dataset or job.eval_split else training_corpus(job).validation


def load_model_and_data(job: Job, args: MuLoCoTrainingArguments, seed: int) -> ModelAndData:
    """Cheapest first, so that a mistake is reported before the long work. All ranks call this together."""
    control_group = all_ranks(args)
    is_shared = not args.own_data or args.workers_in_launch == 1

    def once(is_remote: bool, load: Callable[[], T]) -> T:
        """Rank 0 asks servers for all. Local files are read by each rank, since their paths may differ."""
        if control_group.broadcast(is_remote and not is_offline()):
            return load_once(args, load)
        with control_group.raise_on_all_ranks():
            return load()

    config = _once_a_machine(job, args, functools.partial(model_config, job))
    with control_group.raise_on_all_ranks():
        length, vocabulary = sequence_length(job.sequence_length, config), config.get_text_config().vocab_size
        names = (job.dataset, job.eval_dataset or job.dataset)
        remote, remote_validation = (is_shared and names_remote_data(entry) for entry in names)
        adapter = lora_config(job) if job.lora_rank else None
    name = str(job.tokenizer or job.model_name_or_path)
    tokenizer = None if name == TRAINED_TOKENIZER else once(not Path(name).is_dir(), lambda: load_tokenizer(name))
    with control_group.raise_on_all_ranks():
        if job.chats:
            require_template(tokenizer)
    corpus = once(remote, lambda: training_corpus(job))
    separate = job.eval_dataset or job.eval_split
    # Every rank enters this, since one worker may have separate validation data and another not.
    held_out = once(
        bool(separate) and remote_validation, lambda: separate_validation(job) if separate else corpus.validation
    )
    tokenizer = tokenizer or once(remote, lambda: train_tokenizer((text for text, _ in corpus.documents()), vocabulary))
    with control_group.raise_on_all_ranks():
        stream, validation = _training_data(job, args, corpus, tokenizer, length, seed), None
        if separate or (job.validation_fraction and job.validation_bytes):
            if job.chats and not held_out:
                raise DataError(
                    f"{validation_name(job)} has no chat: there are too few to hold any out. Give more chats, or an "
                    "eval_dataset."
                )
            validation = as_table(job, held_out, tokenizer, length)
            validation.name = validation_name(job)
    if job.model_name_or_path is None:
        model: MuLoCoGemmaForCausalLM = empty_model(config)
        for target in (model.config, model.generation_config):
            for token in ("bos_token_id", "eos_token_id", "pad_token_id"):
                setattr(target, token, getattr(tokenizer, token))
    else:
        frozen_dtype = adapter and (torch.bfloat16 if args.mixed_precision == "bf16" else torch.float32)
        model = _once_a_machine(job, args, functools.partial(_pretrained, job, config, frozen_dtype))
    if isinstance(stream, ChatDataset) and stream.end_token is not None:
        _stop_at(model, stream.end_token)
    if adapter:
        with control_group.raise_on_all_ranks(), seeded(seed, "adapter"):
            model = import_peft().get_peft_model(model, adapter)
    return ModelAndData(model, tokenizer, stream, validation)


def _training_data(
    job: Job, args: MuLoCoTrainingArguments, corpus: Corpus, tokenizer: object, length: int, seed: int
) -> TokenStream | PackedDataset | ChatDataset:
    if args.max_steps > 0 and not job.chats:
        return TokenStream(corpus, tokenizer, length, seed, job.shuffle_window)
    documents = (text for text, _ in corpus.documents())
    return as_table(job, documents if job.chats else _fitting_in_memory(documents, corpus.source), tokenizer, length)


def _fitting_in_memory(documents: Iterable[Document], source: Source) -> Iterator[Document]:
    """A compressed file's size says little, so the text is counted as it is read."""
    size = 0
    for document in documents:
        size += len(document.encode())
        if max(size, source.size or 0) > MAX_TABLE_BYTES:
            limit = format_bytes(MAX_TABLE_BYTES)
            raise DataError(f"{source.name} has over {limit}, too much to hold. Set max_steps, and it is streamed.")
        yield document


def _stop_at(model: Any, token: int) -> None:
    """A base model's end token is often not the one that its chat template ends an answer with."""
    ends = model.generation_config.eos_token_id
    ends = ends if isinstance(ends, list) else ([ends] if ends is not None else [])
    if token not in ends:
        model.generation_config.eos_token_id = [*ends, token]


def _pretrained(job: Job, config: PreTrainedConfig, frozen_dtype: torch.dtype | None, local_only: bool) -> Any:
    name = str(job.model_name_or_path)
    load = functools.partial(open_pretrained, name, config, job.attn_implementation, local_only, frozen_dtype)
    try:
        return with_retries(load, f"Loading {name}", START_ATTEMPTS)
    except OSError as error:
        raise hub_error(error, "model", name) from None


def _once_a_machine(job: Job, args: MuLoCoTrainingArguments, load: Callable[[bool], T]) -> T:
    """`load(local_only)`: each machine's first rank fills the cache, and the others ask the Hub only if they must."""
    is_local = job.model_name_or_path is None or Path(job.model_name_or_path).is_dir()
    control_group, first = all_ranks(args), is_local or args.local_process_index == 0
    with control_group.raise_on_all_ranks():
        loaded = load(False) if first else None
    with control_group.raise_on_all_ranks():
        if loaded is None:
            with suppress(DataError):
                return load(True)
            return load(False)
        return loaded
