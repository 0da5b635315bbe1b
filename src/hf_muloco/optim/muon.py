"""Muon for hidden matrices and AdamW for everything else, as one optimizer, and which parameter gets which."""

import math
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.distributed.tensor import DTensor
from torch.optim.adamw import adamw
from torch.optim.optimizer import ParamsT

from hf_muloco.optim.distributed import Sharding, local_shard, orthogonalize_shards
from hf_muloco.optim.newton_schulz import Coefficients, resolve_coefficients

# The factor on the learning rate, from a matrix's (fan_out, fan_in).
LR_SCALES: dict[str, Callable[[int, int], float]] = {
    "spectral": lambda fan_out, fan_in: math.sqrt(fan_out / fan_in),
    "original": lambda fan_out, fan_in: math.sqrt(max(1.0, fan_out / fan_in)),
    "match_rms_adamw": lambda fan_out, fan_in: 0.2 * math.sqrt(max(fan_out, fan_in)),
}
FUSED_ADAMW_DEVICES = ("cpu", "cuda", "xpu")


class Muon(torch.optim.Optimizer):
    """Momentum, orthogonalised: `m = momentum m + g`, then `W = (1 - lr wd) W - lr scale NewtonSchulz(m)`.

    Tensors with fewer than two dimensions, and every tensor of a group with `use_muon=False`, take an AdamW step with
    `betas` and `eps` instead. `Muon(route_parameters(model))` also gives embeddings and the output head to AdamW.
    A tensor with more than two dimensions is a stack of matrices. A group with `transposed=True` stores its matrices
    as (fan_in, fan_out).

    DTensors are orthogonalised whole, each by one rank of their mesh. All those ranks must call `step` together, with
    gradients for the same parameters.

    Args:
        params: Tensors or parameter groups, such as `route_parameters` gives.
        lr: The learning rate.
        momentum: The share of the momentum that survives a step.
        weight_decay: Decoupled, and multiplied by the rate.
        nesterov: Orthogonalise `g + momentum m` instead of `m`.
        coefficients: `quintic`, `scheduled`, `polar_express`, or an (a, b, c) for each Newton-Schulz step.
        lr_scale: `spectral`, `original` or `match_rms_adamw`: how a matrix's shape scales its step.
        betas: AdamW's.
        eps: AdamW's.
        dtype: What Newton-Schulz computes in. The default is bf16 on a GPU that has it, and fp32 elsewhere.
            In fp16, wide matrices take the Gram form, which has fewer products.
        replica_group: Ranks that hold the same plain tensors and gradients. They share out the matrices.

    Example:
        ```python
        model = torch.nn.Sequential(torch.nn.Linear(8, 16), torch.nn.ReLU(), torch.nn.Linear(16, 8))
        optimizer = Muon(route_parameters(model), lr=0.02)
        model(torch.randn(4, 8)).square().mean().backward()
        optimizer.step()
        ```
    """

    replica_group: dist.ProcessGroup | None = None

    def __init__(
        self,
        params: ParamsT,
        lr: float = 0.02,
        momentum: float = 0.9,
        weight_decay: float = 0.0,
        *,
        nesterov: bool = False,
        coefficients: Coefficients = "quintic",
        lr_scale: str = "spectral",
        betas: tuple[float, float] = (0.9, 0.99),
        eps: float = 1e-8,
        dtype: torch.dtype | None = None,
        replica_group: dist.ProcessGroup | None = None,
    ) -> None:
        self.replica_group = replica_group
        defaults = {
            "lr": lr,
            "momentum": momentum,
            "weight_decay": weight_decay,
            "nesterov": nesterov,
            "coefficients": coefficients,
            "lr_scale": lr_scale,
            "betas": betas,
            "eps": eps,
            "dtype": dtype,
            "use_muon": True,
            "transposed": False,
        }
        super().__init__(params, defaults)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        settings = self.defaults | param_group
        for name in ("lr", "weight_decay", "eps"):
            if not 0 <= settings[name] < math.inf:
                raise ValueError(f"{name}={settings[name]} must be a finite number, 0 or more.")
        if not all(0 <= value < 1 for value in (settings["momentum"], *settings["betas"])):
            raise ValueError(f"momentum={settings['momentum']} and betas={settings['betas']} must lie in [0, 1).")
        if settings["lr_scale"] not in LR_SCALES:
            raise ValueError(f"Unknown lr_scale {settings['lr_scale']!r}. Use one of {', '.join(LR_SCALES)}.")
        if settings["dtype"] not in (None, torch.float16, torch.bfloat16, torch.float32, torch.float64):
            advice = "Use torch.float16, torch.bfloat16 or torch.float32."
            raise ValueError(f"Newton-Schulz cannot run in {settings['dtype']!r}. {advice}")
        resolve_coefficients(settings["coefficients"])
        super().add_param_group(param_group)

    @torch.no_grad()
    def step(self, closure: Callable[[], float] | None = None) -> float | None:  # type: ignore[override]
        """Update every parameter that has a gradient."""
        with torch.enable_grad():
            loss = closure() if closure else None
        for group in self.param_groups:
            matrices: dict[Sharding, list[Tensor]] = defaultdict(list)
            others: dict[torch.device, list[Tensor]] = defaultdict(list)
            for param in group["params"]:
                if param.grad is None or param.numel() == 0:
                    continue
                if group["use_muon"] and param.ndim >= 2:
                    matrices[Sharding.of(param, self.replica_group)].append(param)
                else:
                    others[param.device].append(param)
            for sharding, params in matrices.items():
                self._muon_step(params, sharding, group)
            for device, params in others.items():
                self._adamw_step(params, device, group)
        return loss

    def _muon_step(self, params: list[Tensor], sharding: Sharding, group: dict[str, Any]) -> None:
        for param in params:
            if not self.state[param]:
                self.state[param]["momentum_buffer"] = torch.zeros_like(param)
        gradients = [_local_gradient(param) for param in params]
        directions = [local_shard(self.state[param]["momentum_buffer"]) for param in params]
        # `OneCycleLR` and `CyclicLR` leave this mark. Of an optimizer that has `betas`, they cycle only the first beta.
        momentum = group["betas"][0] if "max_momentum" in group else group["momentum"]
        torch._foreach_mul_(directions, momentum)
        torch._foreach_add_(directions, gradients)
        if group["nesterov"]:
            directions = list(torch._foreach_add(gradients, directions, alpha=momentum))
        weights = [local_shard(param) for param in params]
        if group["weight_decay"]:
            torch._foreach_mul_(weights, 1 - group["lr"] * group["weight_decay"])
        shapes = [param.shape for param in params]
        # A group that was saved by an earlier release has no dtype.
        updates = orthogonalize_shards(directions, shapes, sharding, group["coefficients"], group.get("dtype"))
        for index, update in updates:
            rows, columns = shapes[index][-2:]
            scale = LR_SCALES[group["lr_scale"]](*((columns, rows) if group["transposed"] else (rows, columns)))
            weights[index].add_(update, alpha=-group["lr"] * scale)

    def _adamw_step(self, params: list[Tensor], device: torch.device, group: dict[str, Any]) -> None:
        fused = device.type in FUSED_ADAMW_DEVICES
        for param in params:
            state = self.state[param]
            if not state:
                state.update(step=torch.zeros(()), exp_avg=torch.zeros_like(param), exp_avg_sq=torch.zeros_like(param))
            # The fused kernel reads the count on the device; `load_state_dict` leaves it wherever it was saved.
            state["step"] = state["step"].to(device if fused else "cpu")
        states = [self.state[param] for param in params]
        weights = [local_shard(param) for param in params]
        # The fused kernel walks raw memory, so it needs one layout throughout.
        fused = fused and all(weight.is_contiguous() for weight in weights)
        adamw(
            weights,
            [_local_gradient(param).contiguous() for param in params],
            [local_shard(state["exp_avg"]) for state in states],
            [local_shard(state["exp_avg_sq"]) for state in states],
            [],
            [state["step"] for state in states],
            fused=fused,
            amsgrad=False,
            beta1=group["betas"][0],
            beta2=group["betas"][1],
            lr=group["lr"],
            weight_decay=group["weight_decay"],
            eps=group["eps"],
            maximize=False,
        )


def _local_gradient(param: Tensor) -> Tensor:
    gradient = param.grad
    assert gradient is not None
    if gradient.is_sparse:
        raise ValueError("Muon needs dense gradients. Build the embedding with sparse=False.")
    if isinstance(param, DTensor) and isinstance(gradient, DTensor) and gradient.placements != param.placements:
        gradient = gradient.redistribute(placements=param.placements)
    return local_shard(gradient)


# Which parameters Muon updates and which AdamW does, by module type and identity.

MUON, MUON_TRANSPOSED, ADAMW = "muon", "muon_transposed", "adamw"
# Experts that store (experts, fan_in, fan_out) without saying so in an `is_transposed` attribute.
TRANSPOSED_EXPERTS = ("Llama4TextExperts",)


def route_parameters(model: nn.Module, adamw_lr: float | None = None) -> list[dict[str, Any]]:
    """Parameter groups for `Muon`: hidden matrices for Muon; embeddings, heads, norms and biases for AdamW.

    Frozen parameters are left out. A tied parameter appears once, under AdamW if any of its uses is not hidden.

    Args:
        model: Any module.
        adamw_lr: AdamW's rate. The default is the optimizer's.

    Example:
        ```python
        model = torch.nn.Sequential(torch.nn.Embedding(100, 8), torch.nn.Linear(8, 8))
        optimizer = Muon(route_parameters(model, adamw_lr=0.002), lr=0.02)
        ```
    """
    heads = _head_modules(model)
    routes: dict[Tensor, str] = {}
    for module in model.modules():
        for param in module.parameters(recurse=False):
            if param.requires_grad and routes.get(param) != ADAMW:
                routes[param] = ADAMW if module in heads else _route(module, param)
    settings: dict[str, dict[str, Any]] = {
        MUON: {"use_muon": True},
        MUON_TRANSPOSED: {"use_muon": True, "transposed": True},
        ADAMW: {"use_muon": False} | ({} if adamw_lr is None else {"lr": adamw_lr}),
    }
    groups = [{"params": [p for p in routes if routes[p] == route], **rest} for route, rest in settings.items()]
    return [group for group in groups if group["params"]]


def _route(module: nn.Module, param: Tensor) -> str:
    if param.ndim < 2 or min(param.shape[-2:]) == 1:
        return ADAMW
    # By name, because this package does not import Transformers. FSDP puts a subclass of its own first.
    types = {cls.__name__ for cls in type(module).__mro__}
    if isinstance(module, nn.Linear):
        return MUON
    if "Conv1D" in types:
        return MUON_TRANSPOSED
    if param.ndim == 3 and (hasattr(module, "num_experts") or any("Expert" in name for name in types)):
        transposed = getattr(module, "is_transposed", False) or types.intersection(TRANSPOSED_EXPERTS)
        return MUON_TRANSPOSED if transposed else MUON
    return ADAMW


def _head_modules(model: nn.Module) -> set[nn.Module]:
    """The embeddings, and whatever a Transformers model puts on top of its backbone, such as a classifier."""
    heads: set[nn.Module] = set()
    for getter in ("get_input_embeddings", "get_output_embeddings"):
        try:
            module = getattr(model, getter)()
        except (AttributeError, NotImplementedError):
            continue
        if isinstance(module, nn.Module):
            heads.update(module.modules())
    for module in model.modules():
        backbone = dict(module.named_children()).get(getattr(module, "base_model_prefix", ""))
        # An adapter wrapper forwards attributes to the model inside it, so the prefix must be the class's own.
        if backbone is not None and hasattr(type(module), "base_model_prefix"):
            for child in module.children():
                # A sibling with a config of its own is another tower, such as a vision encoder.
                if child is not backbone and not hasattr(type(child), "base_model_prefix"):
                    heads.update(child.modules())
            break
    return heads
