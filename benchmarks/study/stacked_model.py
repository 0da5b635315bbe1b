"""The forward pass of `MuLoCoGemmaForCausalLM` for K copies at once. Every weight has K as its first dimension."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

Weights = dict[str, Tensor]


class Batch(NamedTuple):
    """Each is (workers, sequences, tokens)."""

    ids: Tensor
    positions: Tensor
    targets: Tensor


class Constants(NamedTuple):
    layers: int
    eps: float
    #: The rotary embedding, (positions, head size).
    cos: Tensor
    sin: Tensor


def summed_losses(weights: Weights, batch: Batch, constants: Constants) -> Tensor:
    """Each copy's loss, summed over its targets."""
    workers, sequences, length = batch.ids.shape
    places, head_size = torch.arange(length, device=batch.ids.device), constants.cos.shape[1]
    visible = (places <= places[:, None]) & (places >= (places - batch.positions)[..., None])
    cos, sin = (table[batch.positions][:, :, None] for table in (constants.cos, constants.sin))

    def norm(x: Tensor, name: str) -> Tensor:
        gain = weights[f"{name}.weight"].view(workers, *[1] * (x.ndim - 2), -1)
        return x * torch.rsqrt(x.square().mean(-1, keepdim=True) + constants.eps) * gain

    def project(x: Tensor, *names: str) -> Tensor:
        return x @ torch.cat([weights[f"{name}.weight"] for name in names], dim=1).mT

    def rotate(x: Tensor) -> Tensor:
        return x * cos + torch.cat([-x[..., head_size // 2 :], x[..., : head_size // 2]], dim=-1) * sin

    table = weights["model.embed_tokens.weight"]
    hidden = functional.embedding(
        batch.ids.flatten(1) + torch.arange(workers, device=table.device)[:, None] * table.shape[1], table.flatten(0, 1)
    )
    for layer in (f"model.layers.{number}" for number in range(constants.layers)):
        x = project(norm(hidden, f"{layer}.input_layernorm"), *(f"{layer}.self_attn.{each}_proj" for each in "qkv"))
        query, key, value = x.view(workers, sequences, length, 3, -1, head_size).permute(3, 0, 1, 4, 2, 5)
        query, key = rotate(norm(query, f"{layer}.self_attn.q_norm")), rotate(norm(key, f"{layer}.self_attn.k_norm"))
        scores = (query @ key.mT * head_size**-0.5).masked_fill(~visible[:, :, None], -math.inf)
        x = (scores.softmax(-1) @ value).transpose(2, 3).reshape(workers, sequences * length, -1)
        hidden = hidden + norm(project(x, f"{layer}.self_attn.o_proj"), f"{layer}.post_attention_layernorm")
        x = norm(hidden, f"{layer}.pre_feedforward_layernorm")
        gate, up = project(x, f"{layer}.mlp.gate_proj", f"{layer}.mlp.up_proj").chunk(2, dim=-1)
        x = project(functional.silu(gate) * up, f"{layer}.mlp.down_proj")
        hidden = hidden + norm(x, f"{layer}.post_feedforward_layernorm")
    logits = project(norm(hidden, "model.norm"), "lm_head")
    losses = functional.cross_entropy(logits.flatten(0, 1), batch.targets.flatten(), reduction="none")
    return losses.view(workers, -1).sum(1)
