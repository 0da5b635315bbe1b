"""`TrainingArguments`, with MuLoCo's settings."""

import json
import logging
import math
import os
from dataclasses import dataclass, field
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist
from transformers import TrainingArguments

from hf_muloco.compression import make_compressor
from hf_muloco.optim.muon import LR_SCALES
from hf_muloco.optim.newton_schulz import resolve_coefficients
from hf_muloco.scaling.paper import METHODS, MUON_METHODS, OUTER_METHODS, outer_defaults
from hf_muloco.sync import FragmentSchedule, Layout, OuterSettings
from hf_muloco.sync.rendezvous import join_processes
from hf_muloco.training.refusals import refuse_before_setup, refuse_unsupported, replicas_from_accelerate

logger = logging.getLogger(__name__)
MUON_LEARNING_RATE, ADAMW_LEARNING_RATE = 0.02, 0.002
FINAL_RATE_SHARE = 0.1
# Settings that have no meaning without an outer step.
OUTER_ONLY = (
    "compression",
    "error_feedback",
    "num_fragments",
    "sync_delay",
    "save_pseudogradients_every",
    "branch_from_checkpoint",
)


def default_learning_rate(method: str) -> float:
    return MUON_LEARNING_RATE if method in MUON_METHODS else ADAMW_LEARNING_RATE


def _option(default: Any, text: str) -> Any:
    return field(default=default, metadata={"help": text})


@dataclass
class MuLoCoTrainingArguments(TrainingArguments):
    """Everything in `TrainingArguments` either works or is refused with the reason. See `docs/arguments.md`."""

    # Inherited, with other defaults
    learning_rate: float = _option(None, "Peak inner learning rate. Default: 0.02 with Muon, 0.002 with AdamW.")
    lr_scheduler_type: str = _option("cosine_with_min_lr", "The schedule. Default: cosine decay to 0.1 of the peak.")
    adam_beta2: float = _option(0.99, "AdamW's beta2.")
    logging_nan_inf_filter: bool = _option(False, "Hide non-finite losses in the logs.")

    # Workers
    method: str = _option("muloco", "muloco, diloco, or the data-parallel baselines muon and adamw.")
    num_workers: int = _option(1, "K. It must divide the number of processes, unless there is only one.")
    num_replicas: int = _option(None, "Copies of the sharded model inside each worker (HSDP). Default: 1.")
    sync_interval: int = _option(30, "H: inner steps in a round.")

    # Outer step
    outer_learning_rate: float = _option(None, "Default: the paper's, for the method and the nearest K.")
    outer_momentum: float = _option(None, "Nesterov momentum. Default: the paper's, for the method and the nearest K.")
    offload_outer_state: bool = _option(False, "Keep global weights, outer momentum and feedback in host memory.")

    # Inner step
    muon_momentum: float = _option(0.9, "Muon's momentum.")
    muon_nesterov: bool = _option(False, "Orthogonalise the Nesterov direction instead of the momentum.")
    muon_coefficients: str | list[list[float]] = _option(
        "quintic", "quintic, scheduled, polar_express, or a list of (a, b, c), one for each Newton-Schulz step."
    )
    muon_lr_scale: str = _option("spectral", "spectral, original or match_rms_adamw.")
    adamw_learning_rate: float = _option(None, "Peak rate of what Muon does not update. Default: learning_rate.")
    max_nonfinite_steps: int = _option(10, "Stop when a worker has skipped this many inner steps in a row.")

    # Communication
    compression: str = _option("none", "none (fp32), bf16, linear, statistical, rotated or topk.")
    compression_bits: int = _option(4, "Bits of a quantiser's codes: 2, 4 or 8.")
    compression_scope: str = _option("row", "What shares a quantiser's table: row or tensor.")
    topk_fraction: float = _option(0.1, "The share of each tensor's entries that topk keeps.")
    error_feedback: bool = _option(False, "Carry what compression drops into later rounds.")
    error_feedback_decay: float = _option(0.9, "The share of the carried error that survives a round.")
    num_fragments: int = _option(1, "J: parts of the model that take their outer steps in turn. It must divide H.")
    sync_delay: int = _option(0, "Inner steps for which an exchange runs in the background. Less than H / J.")
    sync_mix: float = _option(0.5, "The share of its own weights that a worker keeps when a delayed exchange lands.")

    # Analysis
    save_pseudogradients_every: int = _option(0, "Save the deltas and their mean every so many rounds. 0 is never.")
    pseudogradient_tensors: list[str] | None = _option(None, "Save only these: `hidden`, or patterns like *.mlp.*")
    pseudogradient_steps: list[str] | None = _option(None, "Also save every inner step of the tensors that match.")
    pseudogradient_repo_id: str | None = _option(None, "Push the pseudogradients to this Hub dataset.")
    branch_from_checkpoint: str | None = _option(None, "Start every worker from this data-parallel checkpoint's state.")

    def __post_init__(self) -> None:
        self._fill_defaults()
        self._check_ranges()
        refuse_before_setup(self)
        self._join_processes()
        super().__post_init__()
        # Several GPUs in one process would mean `nn.DataParallel`, which has no notion of workers.
        self._n_gpu: int = min(self._n_gpu, 1)
        if self.lr_scheduler_type == "cosine_with_min_lr":
            given = self.lr_scheduler_kwargs or {}  # type: ignore[has-type]
            self.lr_scheduler_kwargs = given if "min_lr" in given else {"min_lr_rate": FINAL_RATE_SHARE} | given
        refuse_unsupported(self)
        if not self.has_outer_step and self.num_workers > 1:
            self._merge_workers()

    @property
    def place_model_on_device(self) -> bool:
        """The trainer moves the model itself, shard by shard."""
        return False

    @property
    def has_outer_step(self) -> bool:
        return self.method in OUTER_METHODS

    @property
    def uses_muon(self) -> bool:
        return self.method in MUON_METHODS

    def layout(self, num_processes: int | None = None) -> Layout:
        """This rank's place among the workers; or rank 0's, in a run of `num_processes`."""
        processes = num_processes or self.world_size
        replicas = replicas_from_accelerate(self, processes)
        return Layout(self.num_workers, processes, replicas, 0 if num_processes else self.process_index)

    def outer_settings(self) -> OuterSettings:
        compressor = make_compressor(
            self.compression, self.compression_bits, self.compression_scope, self.topk_fraction
        )
        return OuterSettings(
            learning_rate=self.outer_learning_rate,
            momentum=self.outer_momentum,
            schedule=FragmentSchedule(self.sync_interval, self.num_fragments, self.sync_delay),
            compressor=compressor,
            feedback_decay=self.error_feedback_decay if self.error_feedback and not compressor.lossless else None,
            mix=self.sync_mix,
            offload=self.offload_outer_state,
        )

    def _fill_defaults(self) -> None:
        if self.method not in METHODS:
            raise ValueError(f"Unknown method {self.method!r}. Use one of {', '.join(METHODS)}.")
        for name, least in {
            "num_workers": 1,
            "sync_interval": 1,
            "num_fragments": 1,
            "max_nonfinite_steps": 1,
            "per_device_train_batch_size": 1,
            "gradient_accumulation_steps": 1,
            "sync_delay": 0,
            "save_pseudogradients_every": 0,
        }.items():
            if not isinstance(getattr(self, name), int) or getattr(self, name) < least:
                raise ValueError(f"{name}={getattr(self, name)!r} must be a whole number, {least} or more.")
        if self.learning_rate is None:
            self.learning_rate = default_learning_rate(self.method)
        if self.adamw_learning_rate is None:
            self.adamw_learning_rate = self.learning_rate
        if self.has_outer_step:
            rate, momentum = outer_defaults(self.method, self.num_workers)
            self.outer_learning_rate = rate if self.outer_learning_rate is None else self.outer_learning_rate
            self.outer_momentum = momentum if self.outer_momentum is None else self.outer_momentum
        for name in ("pseudogradient_tensors", "pseudogradient_steps"):
            if isinstance(getattr(self, name), str):
                setattr(self, name, [getattr(self, name)])
        if isinstance(self.muon_coefficients, str) and self.muon_coefficients.lstrip().startswith("["):
            self.muon_coefficients = json.loads(self.muon_coefficients)

    def _check_ranges(self) -> None:
        rates = ("learning_rate", "adamw_learning_rate", "outer_learning_rate", "weight_decay")
        for names, rule, holds in (
            (rates, "be a finite number, 0 or more", lambda value: 0 <= value < math.inf),
            (("muon_momentum", "outer_momentum", "adam_beta1", "adam_beta2"), "lie in [0, 1)", lambda v: 0 <= v < 1),
            (("sync_mix", "error_feedback_decay"), "lie in [0, 1]", lambda value: 0 <= value <= 1),
        ):
            for name in names:
                value = getattr(self, name)
                if value is not None and not (isinstance(value, int | float) and holds(value)):
                    raise ValueError(f"{name}={value!r} must {rule}.")
        resolve_coefficients(self.muon_coefficients)
        if self.muon_lr_scale not in LR_SCALES:
            raise ValueError(f"Unknown muon_lr_scale {self.muon_lr_scale!r}. Use one of {', '.join(LR_SCALES)}.")
        make_compressor("linear", self.compression_bits, self.compression_scope)
        self.outer_settings()
        for name in ("pseudogradient_tensors", "pseudogradient_steps", "pseudogradient_repo_id"):
            if getattr(self, name) and not self.save_pseudogradients_every:
                raise ValueError(f"{name} is set, but save_pseudogradients_every is 0. Set it to 1 or more.")
        if self.hub_strategy in ("checkpoint", "all_checkpoints") and self.push_to_hub and self.save_only_model:
            raise ValueError("hub_strategy pushes checkpoints to resume from, but save_only_model writes none.")
        for name in () if self.has_outer_step else OUTER_ONLY:
            if getattr(self, name) != self.__dataclass_fields__[name].default:
                raise ValueError(
                    f"{name}={getattr(self, name)!r} applies to the outer step, and method={self.method!r} has none. "
                    "Drop it, or use the method muloco or diloco."
                )

    def _join_processes(self) -> None:
        if not torch.accelerator.is_available():
            # Otherwise Accelerate takes each launched process for a run of its own.
            self.use_cpu = True
        launched = int(os.environ.get("WORLD_SIZE", "1")) > 1 and "MASTER_ADDR" in os.environ
        if launched and not dist.is_initialized():
            accelerator = None if self.use_cpu else torch.accelerator.current_accelerator()
            backend = self.ddp_backend or dist.get_default_backend_for_device(accelerator or "cpu")
            join_processes(backend, timedelta(seconds=self.ddp_timeout))

    def _merge_workers(self) -> None:
        """A baseline is one worker with the global batch that the workers would have had together."""
        if self.world_size == 1:
            self.gradient_accumulation_steps *= self.num_workers
        if self.process_index == 0:
            logger.warning(
                "method=%r is data-parallel: the %d workers become one, with the same global batch.",
                self.method,
                self.num_workers,
            )
        self.num_workers = 1
