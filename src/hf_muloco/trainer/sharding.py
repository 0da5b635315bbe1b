"""Shard a model over one worker's ranks, as Accelerate's FSDP plugin describes. One path serves CPU and GPU alike.

The ranks of a worker gather a block's weights together, so a block is a unit of its own only if every rank is sure to
run it. Everything else is gathered once for the whole pass, which is right for any model.
"""

import copy
import inspect
import os
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import torch
from accelerate import FullyShardedDataParallelPlugin
from accelerate.utils import fsdp2_apply_ac
from accelerate.utils.fsdp_utils import fsdp2_prepare_auto_wrap_policy
from torch import nn
from torch.distributed.device_mesh import DeviceMesh
from torch.distributed.fsdp import (
    CPUOffloadPolicy,
    FSDPModule,
    MixedPrecisionPolicy,
    fully_shard,
    register_fsdp_forward_method,
)
from torch.distributed.tensor import DTensor
from transformers import PreTrainedModel

from hf_muloco.distributed.gradients import reduce_unused_parameters
from hf_muloco.modeling import MuLoCoGemmaForCausalLM
from hf_muloco.modeling.compiling import repeated_blocks
from hf_muloco.trainer.arguments import MuLoCoTrainingArguments
from hf_muloco.trainer.checks import launcher_flag, refuse

#: The models of these skip layers only by `layerdrop`.
LIBRARIES = ("transformers.", "torch.", "peft.", "hf_muloco.")
CONTAINERS = (nn.ModuleList, nn.ModuleDict)
# Adapters that read every layer's parameters outside that layer's `forward`.
WHOLE_MODEL_ADAPTERS = ("ADALORA", "XLORA")


def fsdp_plugin(args: MuLoCoTrainingArguments) -> FullyShardedDataParallelPlugin:
    """The plugin that `fsdp_config` or the launcher describes; without either, one that wraps each block."""
    settings = args.fsdp_plugin_args
    if settings is None and not launcher_flag("ACCELERATE_USE_FSDP"):
        settings = {"fsdp_version": 2, "auto_wrap_policy": "TRANSFORMER_BASED_WRAP"}
    if (settings["fsdp_version"] if settings else int(os.environ.get("FSDP_VERSION", "1"))) != 2:
        refuse("FSDP version 1", "set version: 2 in fsdp_config, or fsdp_version: 2 in the launcher's file")
    plugin = FullyShardedDataParallelPlugin(**(settings or {}))
    if isinstance(plugin.cpu_offload, CPUOffloadPolicy):
        refuse("FSDP's CPU offload", "Muon works on the device. offload_outer_state frees device memory")
    if plugin.ignored_modules:
        refuse("FSDP's ignored_modules", "their gradients would not be averaged within a worker")
    return plugin


def obstacle(model: nn.Module, upcast: bool) -> str | None:
    """Why FSDP cannot shard `model`, if it cannot. With `upcast`, trainable parameters are about to become fp32."""
    for name, parameter in model.named_parameters():
        if parameter.ndim == 0:
            return f"{name} is a scalar"
        if not parameter.is_floating_point():
            return f"{name} is of type {parameter.dtype}"
        if parameter._backward_hooks or parameter._post_accumulate_grad_hooks:
            return f"{name} has a hook on its gradient"
    if not upcast and len({parameter.dtype for parameter in model.parameters() if parameter.requires_grad}) > 1:
        return "its trainable parameters are of several types"
    for name, module in model.named_modules():
        if isinstance(module, nn.RNNBase) or getattr(module, "max_norm", None):
            return f"{name or 'it'} rewrites its weights as it runs"
    return None


def shard(model: nn.Module, plugin: FullyShardedDataParallelPlugin, mesh: DeviceMesh | None, bf16: bool) -> str | None:
    """Apply the plugin to `model` in place. Without a mesh it gets its activation checkpointing only.

    Returns why some blocks are gathered for the whole pass, if any are.
    """
    plugin = copy.copy(plugin)
    if plugin.transformer_cls_names_to_wrap is None:
        plugin.transformer_cls_names_to_wrap = sorted({type(block).__name__ for block in repeated_blocks(model)})
    plugin.set_auto_wrap_policy(model)
    policy = fsdp2_prepare_auto_wrap_policy(plugin, model)
    reasons = _blocks(model, policy) if policy and mesh is not None else {}
    if plugin.activation_checkpointing:
        if policy is None:
            refuse("FSDP's activation checkpointing without a wrap policy", "use activation_checkpointing=True")
        fsdp2_apply_ac(SimpleNamespace(state=SimpleNamespace(fsdp_plugin=plugin)), model)
    if mesh is None:
        return None
    precision = plugin.mixed_precision_policy or MixedPrecisionPolicy()
    if bf16:
        # Batch normalisation needs weights of its statistics' type. Autocast alone then does the casting.
        plain = any(isinstance(module, nn.modules.batchnorm._NormBase) for module in model.modules())
        precision = MixedPrecisionPolicy(None if plain else torch.bfloat16, torch.float32)
    settings: dict[str, Any] = {"mesh": mesh, "mp_policy": precision}
    settings["reshard_after_forward"] = plugin.reshard_after_forward
    for name in sorted((name for name in reasons if not reasons[name]), key=lambda name: -name.count(".")):
        fully_shard(model.get_submodule(name), **settings)
    if isinstance(model, MuLoCoGemmaForCausalLM) and model.lm_head.weight is not model.model.embed_tokens.weight:
        fully_shard(model.model.embed_tokens, **settings)
        # The fused loss reads the head's weight without calling it, so the norm before it gathers both.
        fully_shard([model.model.norm, model.lm_head], mesh=mesh, mp_policy=precision, reshard_after_forward=False)
    # Labels and raw signals must not be rounded, and the first layer must then take them as they are.
    reads_tokens = getattr(model, "main_input_name", None) == "input_ids"
    precision = replace(
        precision, cast_forward_inputs=False, param_dtype=precision.param_dtype if reads_tokens else None
    )
    fully_shard(model, mesh=mesh, mp_policy=precision)
    reduce_unused_parameters(model)
    if hasattr(model, "generate"):
        register_fsdp_forward_method(model, "generate")
    for module in model.modules():
        if module is not model and not isinstance(module, FSDPModule) and _skips_at_random(module):
            # Speech models would take this mark to mean that they must run every layer, and drop none.
            vars(module)["_is_fsdp_managed_module"] = False
        if hasattr(type(module), "save_pretrained"):
            _guard_saving(module)
    return next(filter(None, reasons.values()), None)


def _blocks(model: PreTrainedModel, policy: Callable[[nn.Module], bool]) -> dict[str, str | None]:
    """The modules that `policy` picks, each with the reason that it cannot be a unit of its own, if any."""
    uses = defaultdict(list)
    for name, parameter in model.named_parameters(remove_duplicate=False):
        uses[parameter].append(name)
    kinds = [config.peft_type for config in getattr(model, "peft_config", {}).values()]
    reasons: dict[str, str | None] = {}
    for name, module in model.named_modules():
        if module is model or not policy(module) or isinstance(module, CONTAINERS):
            continue
        parts = name.split(".")
        parents = [model.get_submodule(".".join(parts[:depth])) for depth in range(len(parts))]
        if any(kind in WHOLE_MODEL_ADAPTERS for kind in kinds):
            reasons[name] = "the adapter reads all layers at once"
        elif any(not use.startswith(f"{name}.") for parameter in module.parameters() for use in uses[parameter]):
            reasons[name] = "layers share weights"
        elif any(map(_skips_at_random, parents)):
            reasons[name] = "layers are skipped at random"
        elif _is_run_by_other_code(module, parents):
            reasons[name] = "code that is not the model's own runs the layers, and may skip some"
        else:
            reasons[name] = "some layers run for some inputs only" if _is_optional(model, module, parents) else None
    return reasons


def _skips_at_random(module: nn.Module) -> bool:
    return (getattr(module, "layerdrop", getattr(getattr(module, "config", None), "layerdrop", None)) or 0) > 0


def _is_run_by_other_code(block: nn.Module, parents: list[nn.Module]) -> bool:
    """Whether a wrapper or a patch calls `block`, which is how stochastic depth is added to a published model."""
    caller = next(parent for parent in reversed(parents) if parent is parents[0] or not isinstance(parent, CONTAINERS))
    home = getattr(inspect.unwrap(caller.forward), "__module__", "")
    return home != type(block).__module__ and not home.startswith(LIBRARIES)


def _is_optional(model: PreTrainedModel, block: nn.Module, parents: list[nn.Module]) -> bool:
    """In a model of text and more, a batch without images or sound skips all but the text layers."""
    text = getattr(getattr(model, "config", None), "text_config", None)
    in_text = any(vars(parent).get("config") is text for parent in parents)
    return text is not None and (not in_text or "CrossAttention" in type(block).__name__)


def _guard_saving(module: PreTrainedModel) -> None:
    save = module.save_pretrained

    def save_pretrained(*positional: object, **keywords: Any) -> Any:
        state = keywords.get("state_dict") or module.state_dict()
        if any(isinstance(tensor, DTensor) for tensor in state.values()):
            raise RuntimeError(
                "This model is sharded over the ranks of a worker, so save_pretrained would see only a part of it. "
                "Call trainer.save_model(folder) or trainer.push_to_hub() on every rank instead. With num_replicas set "
                "to the ranks of a worker, the model stays whole."
            )
        return save(*positional, **keywords)

    module.save_pretrained = save_pretrained
