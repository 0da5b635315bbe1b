"""A `Trainer` that knows its worker: set-up, loss scaling and evaluation without a word to other workers."""

import functools
import inspect
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist
from accelerate.utils import DynamoBackend, TorchDynamoPlugin
from torch import Tensor
from transformers import Trainer, default_data_collator

from hf_muloco.data import PackedDataset, TokenStream
from hf_muloco.modeling import MuLoCoGemmaForCausalLM
from hf_muloco.modeling.loss import IGNORE_INDEX
from hf_muloco.optim import Muon, route_parameters
from hf_muloco.sync import Topology, split_fragments
from hf_muloco.sync.agreement import Agreement
from hf_muloco.training import adapter, placement, settings
from hf_muloco.training.arguments import MuLoCoTrainingArguments
from hf_muloco.training.faults import explaining_lost_peers
from hf_muloco.training.refusals import OWN_OPTIMIZER, refuse
from hf_muloco.training.run import Run


@functools.cache
def _control_group(world: dist.ProcessGroup, timeout: int) -> dist.ProcessGroup:
    return dist.new_group(backend="gloo", timeout=timedelta(seconds=timeout))


def all_ranks(args: MuLoCoTrainingArguments) -> Agreement:
    """The channel between all ranks. The first call is collective."""
    return Agreement(_control_group(dist.group.WORLD, args.ddp_timeout) if args.world_size > 1 else None)


class TrainerBase(Trainer):
    """What `MuLoCoTrainer` changes outside the training loop."""

    args: MuLoCoTrainingArguments
    model: Any
    optimizer: Any
    lr_scheduler: Any
    label_smoother: Any

    @functools.wraps(Trainer.__init__, assigned=())  # type: ignore[misc]
    def __init__(self, *positional: Any, **keywords: Any) -> None:
        given = inspect.signature(Trainer.__init__).bind(self, *positional, **keywords).arguments
        del given["self"]
        args = given["args"] = given.get("args") or MuLoCoTrainingArguments("tmp_trainer")
        if not isinstance(args, MuLoCoTrainingArguments):
            raise TypeError(
                f"args must be MuLoCoTrainingArguments, not {type(args).__name__}. It takes the same fields."
            )
        if any(given.get("optimizers", ())) or given.get("optimizer_cls_and_kwargs"):
            refuse(
                "optimizers or optimizer_cls_and_kwargs", f"{OWN_OPTIMIZER}. A subclass may override create_optimizer"
            )
        if any(isinstance(given.get(name), TokenStream | PackedDataset) for name in ("train_dataset", "eval_dataset")):
            # A padding collator would add a mask, and most models then stop keeping packed documents apart.
            given["data_collator"] = given.get("data_collator") or default_data_collator
        self.agreement = all_ranks(args)
        self.agreement.require_same(settings.shared_settings(args))
        self.layout = args.layout()
        seeds = [args.seed, args.seed if args.data_seed is None else args.data_seed]
        self.seed, self.data_seed = self.agreement.gather(seeds)[0]
        #: The state of the current or the interrupted call to `train`.
        self.run: Run | None = None
        self._placed: Any = None
        self._eval_totals: Tensor | None = None
        # SIGTERM is always handled, in a way that keeps the workers together.
        with self.agreement.together(), adapter.overridden(args, enable_jit_checkpoint=False):
            self._plugin = adapter.fsdp_plugin(args)
            super().__init__(**given)
            self._check_model()
        facts = settings.model_facts(self.model) | {"a model on the meta device": next(self.model.parameters()).is_meta}
        if len(set(self.agreement.gather(settings.digest(facts)))) > 1:
            self.agreement.require_same(facts)
        self.topology = Topology(self.layout, args.device, timedelta(seconds=args.ddp_timeout), args.sync_delay > 0)
        if self.label_smoother is not None and self._loss_shifts_labels:
            # `Trainer` decides by the class name, which it does not know for our model or for a sharded one.
            self.label_smoother = functools.partial(self.label_smoother, shift_labels=True)

    def _check_model(self) -> None:
        placement.check_model(self.model)
        if self.args.use_liger_kernel and isinstance(self.model, MuLoCoGemmaForCausalLM):
            refuse(
                "use_liger_kernel with its own model", "Liger cannot patch it. Its loss is used anyway, if installed"
            )
        split_fragments([p.numel() for p in self.model.parameters() if p.requires_grad], self.args.num_fragments)
        tokenizer = self.processing_class
        if isinstance(self.train_dataset, TokenStream):
            tokenizer = self.train_dataset.encoder.tokenizer
        config: Any = getattr(self.model, "config", None)
        vocabulary = (
            getattr(config.get_text_config(), "vocab_size", None) if hasattr(config, "get_text_config") else None
        )
        if hasattr(tokenizer, "get_vocab") and vocabulary is not None and len(tokenizer) > vocabulary:
            raise ValueError(
                f"The tokenizer has {len(tokenizer)} tokens, more than the model's vocab_size={vocabulary}. Set "
                f"vocab_size to {len(tokenizer)} or more, or call resize_token_embeddings."
            )

    def create_accelerator_and_postprocess(self) -> None:
        with adapter.without_parallelism(self.args):
            super().create_accelerator_and_postprocess()

    def _build_accelerator_args(self, **kwargs: Any) -> dict[str, Any]:
        built = super()._build_accelerator_args(**kwargs)
        # Accelerate would wrap the whole model, and so rename its parameters.
        self._compile_plugin, built["dynamo_plugin"] = built["dynamo_plugin"], TorchDynamoPlugin(backend="no")
        return built

    def _place_model(self) -> None:
        """Shard the model the first time that it is needed, whichever of train, evaluate and save comes first."""
        if self._placed is self.model:
            return
        self.run = None
        placement.place_model(self.model, self.args, self._plugin, self.topology, self.agreement, self.seed)
        if self._compile_plugin.backend != DynamoBackend.NO:
            adapter.compile_blocks(self.model, self._compile_plugin.to_kwargs())
        # Evaluation mode means autocast without DistributedDataParallel. Later calls to `prepare` leave it alone.
        self.accelerator.prepare_model(self.model, device_placement=False, evaluation_mode=True)
        self._placed = self.model_wrapped = self.model

    @contextmanager
    def global_weights(self) -> Iterator[None]:
        """While this is open, `self.model` holds the global weights. Enter it on every rank of a worker."""
        self._place_model()
        adapter.reshard(self.model)
        with self.run.global_weights() if self.run else nullcontext():
            try:
                yield
            finally:
                adapter.reshard(self.model)

    def create_optimizer(self, model: Any = None) -> torch.optim.Optimizer:
        self._place_model()
        if self.optimizer is None:
            args = self.args
            groups = route_parameters(self.model, args.adamw_learning_rate)
            self.optimizer = Muon(
                [group | {"use_muon": group["use_muon"] and args.uses_muon} for group in groups],
                lr=args.learning_rate,
                momentum=args.muon_momentum,
                weight_decay=args.weight_decay,
                nesterov=args.muon_nesterov,
                coefficients=args.muon_coefficients,
                lr_scale=args.muon_lr_scale,
                betas=(args.adam_beta1, args.adam_beta2),
                eps=args.adam_epsilon,
            )
        return self.optimizer

    def hyperparameter_search(self, *args: Any, **kwargs: Any) -> Any:
        refuse("hyperparameter_search", "its trials are steered from one rank. Use `hf-muloco sweep`")

    def get_total_train_batch_size(self, args: MuLoCoTrainingArguments) -> int:
        return args.per_device_train_batch_size * args.gradient_accumulation_steps * self.layout.num_readers

    def _get_num_items_in_batch(self, batch_samples: list[Any], device: torch.device) -> Tensor | None:
        """The worker's targets per rank. FSDP averages over the ranks, which gives the mean over the worker's."""
        with adapter.overridden(self.args, average_tokens_across_devices=False):
            count = super()._get_num_items_in_batch(batch_samples, device)
        if count is None:
            return None
        # A batch without targets has a loss of 0, not 0 / 0.
        if self._eval_totals is not None or not self.args.average_tokens_across_devices:
            return count.clamp(min=1)
        return self.topology.sum_in_worker(count.float()).clamp(min=1) / self.layout.ranks_per_worker

    def compute_loss(
        self, model: Any, inputs: Any, return_outputs: bool = False, num_items_in_batch: Any = None
    ) -> Any:
        if not return_outputs:
            inputs = self._without_logits(inputs)
        with adapter.overridden(self.args, average_tokens_across_devices=False):
            return super().compute_loss(model, inputs, return_outputs, num_items_in_batch)

    def _without_logits(self, inputs: Any) -> Any:
        reads_logits = self.label_smoother is not None or self.compute_loss_func is not None
        fused = isinstance(self.model, MuLoCoGemmaForCausalLM) and not reads_logits
        return {**inputs, "skip_logits": True} if fused else inputs

    @property
    def _counts_targets(self) -> bool:
        """Whether the loss is a sum over next-token targets, divided by a count that we supply."""
        return self._loss_shifts_labels and self.model_accepts_loss_kwargs

    def evaluation_loop(
        self,
        dataloader: Any,
        description: str,
        prediction_loss_only: bool | None = None,
        ignore_keys: list[str] | None = None,
        metric_key_prefix: str = "eval",
    ) -> Any:
        """Evaluate the global weights. A language model's loss is the mean over all targets, in any layout."""
        with explaining_lost_peers(self.args.ddp_timeout), self.global_weights():
            self._eval_totals = totals = torch.zeros(2, device=self.args.device)
            try:
                output = super().evaluation_loop(
                    dataloader, description, prediction_loss_only, ignore_keys, metric_key_prefix
                )
            finally:
                self._eval_totals = None
            loss, count = map(sum, zip(*self.agreement.gather(totals.tolist()), strict=True))
        if count and not self.args.logging_nan_inf_filter:
            output.metrics[f"{metric_key_prefix}_loss"] = loss / count
        return output

    def prediction_step(self, model: Any, inputs: Any, prediction_loss_only: bool, ignore_keys: Any = None) -> Any:
        if self._eval_totals is None or not self._counts_targets or inputs.get("labels") is None:
            return super().prediction_step(model, inputs, prediction_loss_only, ignore_keys)
        inputs, progress = dict(inputs), self.accelerator.gradient_state
        name = "shift_labels" if "shift_labels" in inputs else "labels"
        if progress.end_of_dataloader and progress.remainder > 0:
            # Accelerate fills the last batch with repeats, which must not count twice.
            inputs[name] = inputs[name].clone()
            inputs[name][max(0, progress.remainder - self.layout.rank * len(inputs[name])) :] = IGNORE_INDEX
        count = (inputs[name][..., int(name == "labels") :] != IGNORE_INDEX).sum()
        # A subclass's own loss may read the logits.
        if prediction_loss_only and type(self).compute_loss is TrainerBase.compute_loss:
            inputs = self._without_logits(inputs)
        loss, logits, labels = super().prediction_step(model, inputs, prediction_loss_only, ignore_keys)
        if loss is not None:
            count = count.to(loss.device, torch.float32)
            self._eval_totals += torch.stack([torch.where(count > 0, loss.float() * count, 0.0), count])
        return loss, logits, labels
