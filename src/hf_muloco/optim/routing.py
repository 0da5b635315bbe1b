"""Which parameters Muon updates and which AdamW does, by module type and identity."""

from typing import Any

from torch import Tensor, nn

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
