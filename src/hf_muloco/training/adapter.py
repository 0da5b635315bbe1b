"""Accelerate, pointed at one worker's ranks.

The `Accelerator` that the trainer owns spans all ranks and never shards or wraps anything. Its FSDP plugin is taken
aside and run, through Accelerate's own preparation, on the worker's mesh. This one path serves CPU and GPU alike.
"""

import copy
import os
from collections.abc import Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

import torch
from accelerate import FullyShardedDataParallelPlugin
from accelerate.utils import fsdp2_apply_ac, fsdp2_prepare_model, patch_environment
from torch import nn
from torch.distributed.device_mesh import DeviceMesh
from torch.distributed.fsdp import CPUOffloadPolicy, FSDPModule, MixedPrecisionPolicy

from hf_muloco.training.refusals import launcher_flag, refuse


@contextmanager
def overridden(target: object, **values: Any) -> Iterator[None]:
    """Give attributes other values for a while."""
    before = {name: getattr(target, name) for name in values}
    try:
        for name, value in values.items():
            setattr(target, name, value)
        yield
    finally:
        for name, value in before.items():
            setattr(target, name, value)


@contextmanager
def without_parallelism(args: Any) -> Iterator[None]:
    """Hide the FSDP and parallelism settings, which an `Accelerator` made now would apply to all ranks."""
    hidden = patch_environment(ACCELERATE_USE_FSDP="false", ACCELERATE_USE_PARALLELISM_CONFIG="false")
    with hidden, overridden(args, fsdp_plugin_args=None, parallelism_config=None):
        yield


def fsdp_plugin(args: Any) -> FullyShardedDataParallelPlugin:
    """The plugin that `fsdp_config` or the launcher describes; without either, one that wraps each block."""
    settings = args.fsdp_plugin_args
    if settings is None and not launcher_flag("ACCELERATE_USE_FSDP"):
        settings = {"fsdp_version": 2, "auto_wrap_policy": "TRANSFORMER_BASED_WRAP"}
    if (settings["fsdp_version"] if settings else int(os.environ.get("FSDP_VERSION", "1"))) != 2:
        refuse("FSDP version 1", "set fsdp_version: 2, as the files in recipes/accelerate/ do")
    plugin = FullyShardedDataParallelPlugin(**(settings or {}))
    if isinstance(plugin.cpu_offload, CPUOffloadPolicy):
        refuse("FSDP's CPU offload", "Muon works on the device. offload_outer_state frees device memory")
    if plugin.ignored_modules:
        refuse("FSDP's ignored_modules", "their gradients would not be averaged within a worker")
    # The trainer hands out rank 0's weights itself; Accelerate would do it over the wrong group.
    plugin.cpu_ram_efficient_loading = False
    if args.mixed_precision == "bf16":
        plugin.mixed_precision_policy = MixedPrecisionPolicy(param_dtype=torch.bfloat16, reduce_dtype=torch.float32)
    return plugin


def shard(
    model: nn.Module, plugin: FullyShardedDataParallelPlugin, mesh: DeviceMesh | None, device: torch.device
) -> None:
    """Apply the plugin to `model` in place. A worker of one rank has no mesh, and gets its checkpointing only."""
    plugin = copy.copy(plugin)
    if plugin.transformer_cls_names_to_wrap is None:
        plugin.transformer_cls_names_to_wrap = sorted({type(block).__name__ for block in repeated_blocks(model)})
    view = SimpleNamespace(
        state=SimpleNamespace(fsdp_plugin=plugin),
        torch_device_mesh=mesh,
        parallelism_config=SimpleNamespace(fsdp_dim_names=mesh and mesh.mesh_dim_names),
        mixed_precision="no",
        is_main_process=False,
        device=device,
    )
    if plugin.activation_checkpointing:
        plugin.set_auto_wrap_policy(model)
        if plugin.auto_wrap_policy is None:
            refuse("FSDP's activation checkpointing without a wrap policy", "use activation_checkpointing=True")
        fsdp2_apply_ac(view, model)
    if mesh is not None:
        fsdp2_prepare_model(view, model)
        if hasattr(model, "generate"):
            torch.distributed.fsdp.register_fsdp_forward_method(model, "generate")


def reshard(model: nn.Module) -> None:
    """Drop gathered weights. FSDP keeps some after a forward pass, and would use them again though stale."""
    for module in model.modules():
        if isinstance(module, FSDPModule):
            module.reshard()


def repeated_blocks(model: nn.Module) -> list[nn.Module]:
    """The modules that the model says not to split, less those around its embedding, which Accelerate shards apart."""
    names = set(getattr(model, "_no_split_modules", None) or ())
    try:
        embedding = model.get_input_embeddings()  # type: ignore[operator]
    except (AttributeError, NotImplementedError):
        embedding = None
    blocks = [module for module in model.modules() if names & {cls.__name__ for cls in type(module).__mro__}]
    return [block for block in blocks if embedding not in block.modules()]


def compile_blocks(model: nn.Module, settings: dict[str, Any]) -> None:
    """Compile each repeated block in place, so that one graph serves all and parameter names stay as they are."""
    for block in repeated_blocks(model) or [model]:
        block.compile(**settings)
