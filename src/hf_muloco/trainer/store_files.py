"""What a trainer tells an open run's store of its model and its loss, and its part in a fork."""

import json
import logging
import re
import tempfile
from collections.abc import Mapping
from pathlib import Path

from torch import Tensor, nn
from transformers import AutoConfig, PreTrainedModel, Trainer

from hf_muloco.checkpoint.checkpointer import ARGUMENTS_NAME, Wanted
from hf_muloco.checkpoint.models import base_of, base_parameters
from hf_muloco.data import TokenStream
from hf_muloco.data.dealing import LoaderDealer
from hf_muloco.data.loader import TrainLoader
from hf_muloco.errors import StoreError
from hf_muloco.hub.adapters import StoredAdapter, import_peft
from hf_muloco.method import compatibility
from hf_muloco.open_run.definition import (
    ADAPTER_KEY,
    FILE_NAME,
    FILES_KEY,
    MIXTURE_KEY,
    STREAM,
    Fork,
    active_adapters,
    read_fork,
)
from hf_muloco.open_run.fork import is_fork_of, of_checkpoint, read_manifest, write_fork
from hf_muloco.open_run.joining import Membership
from hf_muloco.open_run.ranks import FirstRank
from hf_muloco.protocol.messages import command
from hf_muloco.protocol.records import FILES_BYTES
from hf_muloco.store.client import Store
from hf_muloco.store.threads import Threads
from hf_muloco.trainer import state, upstream
from hf_muloco.trainer.starting import Seeds, describe_data

logger = logging.getLogger(__name__)


# What decides a trainer's loss beside its model and data. The workers of an open run must agree on it.

#: The fields of TRL's configs that change the loss. Those for speed, memory and reading the data are left out.
LOSS_SETTING = re.compile(
    r"loss_(type|weights)|(completion|assistant)_only_loss|eos_token|router_aux_loss_coef|disable_dropout"
    r"|beta|delta|epsilon(_high)?|label_smoothing|use_weighting|ld_alpha|f_divergence_type|f_alpha_divergence_coef"
    r"|discopop_tau|(un)?desirable_weight|center_rewards_coefficient|sync_ref_model|ref_model_(mixup_alpha|sync_steps)"
    r"|temperature|top_[pk]|min_p|repetition_penalty|chat_template_kwargs|num_generations|num_iterations"
    r"|(sapo|vespo)_\w+|importance_sampling_level|reward_(weights|clip_range)|multi_objective_aggregation"
    r"|scale_rewards|normalize_advantages|mask_truncated_completions|top_entropy_quantile|entropy_\w+"
    r"|use_adaptive_entropy|off_policy_mask_threshold|use_bias_correction_kl"
)
#: Columns in which TRL keeps a reference model's log-probabilities. Each device rounds them in its own way.
DERIVED_COLUMN = re.compile(r"(ref|reference)_\w*logps")
LIBRARIES = ("trl", "sentence_transformers")


def describe_objective(trainer: Trainer) -> dict[str, object]:
    described = {name: value for name, value in trainer.args.to_dict().items() if LOSS_SETTING.fullmatch(name)}
    # `to_dict` hides every field that ends in `_token`, and runs have recorded that mask under the field's name.
    if described.pop("eos_token", None):
        described["the end token"] = trainer.args.eos_token
    classes = (ancestor for ancestor in type(trainer).__mro__ if ancestor.__module__.partition(".")[0] in LIBRARIES)
    if known := next(classes, None):
        described["the trainer"] = known.__name__
    if hasattr(trainer.processing_class, "chat_template"):
        template = trainer.processing_class.chat_template
        described["the chat template"] = template and compatibility.digest({"": template})[:16]
    if hasattr(loss := getattr(trainer, "loss", None), "get_config_dict"):
        settings = {name: value for name, value in loss.get_config_dict().items() if isinstance(value, int | float)}  # type: ignore[union-attr]
        own = {
            name: value for name, value in settings.items() if not name.endswith(("batch_size", "devices", "tokens"))
        }
        described |= {"the loss": type(loss).__name__.removeprefix("Cached")}
        described |= {f"the loss's {name}": value for name, value in own.items()}
    return json.loads(json.dumps(described, default=lambda each: type(each).__name__))


# What a trainer leaves in an open run's store, so that someone without a seat can make a model of the weights.


def write_model_files(store: Store, trainer: Trainer, dataset: object, recipe: Mapping[str, object] | None) -> None:
    """Unless an earlier worker has."""
    present = {key for key, *_ in store.list(FILES_KEY.partition("/")[0])}
    if FILES_KEY not in present:
        store.put_json(FILES_KEY, {"files": _text_files(trainer), "recipe": recipe}, limit=FILES_BYTES)
    if ADAPTER_KEY not in present and (adapter := _describe_adapter(trainer)):
        store.put_json(ADAPTER_KEY, dict(adapter))
    # The sources of a worker's own data are named after its files.
    sources = dataset.corpus.source.parts if isinstance(dataset, TokenStream) and not trainer.args.own_data else {}
    if MIXTURE_KEY not in present and sources:
        store.put_json(MIXTURE_KEY, {"weights": {name: source.weight for name, source in sources.items()}})


def require_rebuildable(model: nn.Module, from_store: bool) -> None:
    """Refuse an adapter whose model could not be put together again from what is saved and the published base."""
    if len(adapters := active_adapters(model)) != 1 or not isinstance(base := base_of(model), PreTrainedModel):
        return
    (adapter,) = adapters
    # PEFT saves resized or adapted embeddings in an adapter's file, while a store has only what is trained.
    embeddings = False if from_store else "auto"
    saved = import_peft().get_peft_model_state_dict(model, adapter_name=adapter, save_embedding_layers=embeddings)
    parameters = base_parameters(model)
    # Transformers marks the tensors that it has read from a file. Quantised ones are made from such tensors.
    plain = {name: tensor for name, tensor in parameters.items() if type(tensor) is nn.Parameter}
    loaded = {name for name, tensor in plain.items() if upstream.was_loaded(tensor)}
    resized = _resized_embeddings(base) if loaded else None
    for name, tensor in parameters.items():
        if any(key.endswith(name) for key in saved) and (tensor.requires_grad or not from_store):
            continue
        if tensor.requires_grad:
            problem = "is trained, and is no part of the adapter"
        elif tensor is resized:
            problem = "is frozen, and has been resized"
        elif loaded and name in plain.keys() - loaded:
            problem = "is frozen, and was not in the base's files"
        else:
            continue
        raise ValueError(
            f"{name} {problem}, so the trained model could not be rebuilt from what is saved. Add its module to the "
            "adapter's modules_to_save."
        )


def _resized_embeddings(base: PreTrainedModel) -> Tensor | None:
    """If they have more rows than the published model's, as far as its config is at hand."""
    try:
        published = AutoConfig.from_pretrained(base.name_or_path, local_files_only=True, trust_remote_code=False)
    except (OSError, ValueError):
        return None
    own, before = (getattr(config.get_text_config(), "vocab_size", 0) for config in (base.config, published))
    return next(base.get_input_embeddings().parameters()) if own > before else None


def _text_files(trainer: Trainer) -> dict[str, str]:
    """The config, the tokenizer and the arguments, by file name."""
    with tempfile.TemporaryDirectory() as scratch:
        state.write_config(Path(scratch), trainer.model)
        state.write_tokenizer_and_arguments(Path(scratch), trainer)
        if trainer.args.own_data:
            # A site's arguments may name its folders, its files and its columns.
            Path(scratch, ARGUMENTS_NAME).unlink()
        names = (path.relative_to(scratch).as_posix() for path in Path(scratch).rglob("*"))
        return {name: Path(scratch, name).read_text("utf-8") for name in names if FILE_NAME.fullmatch(name)}


def _describe_adapter(trainer: Trainer) -> StoredAdapter | None:
    """The PEFT config, and the base model's class and config. None unless a Transformers model has one adapter."""
    model = trainer.model
    base = base_of(model)
    if len(adapters := active_adapters(model)) != 1 or not isinstance(base, PreTrainedModel):
        return None
    ((name, config),) = adapters.items()
    # These say how the adapter began, and may quote text or name files of the worker's.
    config |= {field: None for field in ("corda_config", "prompt_tuning_init_text") if field in config}
    config |= {"prompt_tuning_init": "RANDOM"} if "prompt_tuning_init" in config else {}
    return {
        "name": name,
        "config": config | {"base_model_name_or_path": config.get("base_model_name_or_path") or base.name_or_path},
        "is_wrapped": base is not model,
        "base_class": type(base).__name__.removeprefix("FSDP"),
        "base_config": base.config.to_json_string(use_diff=False),
    }


# A trainer's part in a fork: `resume_from_checkpoint` on an empty store, and whether its data is the source's.


def needs_fork(wanted: Wanted, store: Store) -> Path | None:
    """The checkpoint that is `wanted` by name, if the store is empty. Refuses it if the store holds another run."""
    if not wanted or isinstance(wanted, bool) or wanted == "auto":
        return None
    folder, fork = Path(wanted), read_fork(store)
    # A worker may restart on a machine that lacks the checkpoint which its script names.
    if fork and not folder.exists():
        return None
    manifest = read_manifest(folder)
    try:
        return None if is_fork_of(store, manifest.id) else folder
    except StoreError:
        raise StoreError(
            f"resume_from_checkpoint={str(wanted)!r} would begin a new run, but {store.address} holds one already, "
            f"whose weights come from there. To rejoin it, name no checkpoint. To take it back, run "
            f"`{command('rewind', store.address, manifest.step)}`, or another step that `hf-muloco status` lists as "
            "kept. To fork it from the checkpoint, give an empty run_store and a new output_dir."
        ) from None


def fork_if_named(wanted: Wanted, membership: Membership) -> bool:
    """Every rank calls it. Returns whether a checkpoint was named."""
    store = membership.store

    def fork() -> bool:
        assert store is not None
        if folder := needs_fork(wanted, store):
            origin = of_checkpoint(folder, None)
            store.probe()
            write_fork(store, origin)
            # Other workers may have named other checkpoints at the same moment.
            needs_fork(wanted, store)
            logger.warning("%s", " ".join([f"{store.address} is a fork of {folder} now.", *origin.notes]))
        return wanted not in (None, False, True, "auto")

    return FirstRank(membership.control_group, store is not None, Threads()).ask(fork)


def continues_data(fork: Fork, trainer: Trainer, loader: TrainLoader, seeds: Seeds) -> bool:
    """Whether the fork's positions are positions in this trainer's data. If not, that is read from the top."""
    args, source, dealer = trainer.args, fork.definition, loader.dealer
    if fork.seats is None or "reading" not in source:
        return False
    if args.own_data or any(place.owner for place in fork.places):
        return args.own_data and all(place.owner for place in fork.places)
    if isinstance(dealer, LoaderDealer) and fork.seats != args.num_workers:
        return False

    def agrees(ours: dict[str, object]) -> bool:
        theirs = fork.run.get("data") or source["materials"]
        return all(theirs[name] == value for name, value in ours.items() if name in theirs)

    # The source's order can be drawn only from data of the source's kind.
    if not agrees(describe_data(loader, args, seeds) | dealer.describe_examples()):
        return False
    draws, start = source["reading"].get("draws"), source.get("digests", {}).get(STREAM)
    if start and set(start).isdisjoint(dealer.digests_of_stream(draws, loader.collate_fn)):
        return False
    return agrees(dealer.describe_contents(draws))
