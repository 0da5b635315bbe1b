"""An estimate of a training step's time and memory on an H100, from counted FLOPs and bytes."""

from dataclasses import dataclass
from typing import NamedTuple

from torch import nn
from transformers import PreTrainedModel

from hf_muloco.distributed.mesh import Layout
from hf_muloco.modeling.kernels import ACCELERATOR_CHUNK_LOGITS
from hf_muloco.optim import route_parameters
from hf_muloco.optim.distributed import iteration_cost

#: In FLOP/s: the data sheet's dense bf16, large matrix products, and causal attention. Then the memory's bytes/s,
#: which is fitted to what `python -m benchmarks gpu` measures.
PEAK, PRODUCTS, ATTENTION, MEMORY = 989e12, 650e12, 370e12, 2.4e12
# Bytes that a block moves outside products and attention, forward and backward, for a token: for each unit of the
# model's width, and of the MLP's. By whether it is compiled. `python -m benchmarks step_costs` counts them.
BLOCK_BYTES = {True: (119, 16), False: (470, 23)}
# The same for the loss: for each logit, and for each weight of the head in each chunk of logits.
LOSS_BYTES = {True: (4, 12), False: (36, 11)}
# For each parameter. FSDP gathers it twice a micro-batch in bf16, and reduces or adds up its gradient in fp32.
GATHER_BYTES, GRADIENT_BYTES = 12, 10
# For each trained parameter of a shard: clipping, and the inner optimizer's passes.
UPDATE_BYTES = 40
NEWTON_SCHULZ_STEPS = 5
# What a block keeps for the backward pass, in the same units as `BLOCK_BYTES`.
KEPT_BYTES = {True: (28, 4), False: (36, 4)}


class StepCosts(NamedTuple):
    """Of one micro-batch on one device, with its share of the optimizer's step."""

    product_flops: float
    attention_flops: float
    #: Norms, casts, rotations, gates and sums.
    block_bytes: float
    loss_bytes: float
    sharding_bytes: float
    optimizer_flops: float
    optimizer_bytes: float

    @property
    def seconds(self) -> float:
        """As if nothing overlapped, and the network inside a worker cost nothing."""
        moved = self.block_bytes + self.loss_bytes + self.sharding_bytes + self.optimizer_bytes
        return (
            (self.product_flops + self.optimizer_flops) / PRODUCTS + self.attention_flops / ATTENTION + moved / MEMORY
        )


@dataclass(frozen=True)
class Step:
    """The training step of a causal language model, which may be on the meta device."""

    model: PreTrainedModel
    sequence_length: int
    #: The sequences of a micro-batch, at most.
    rows: int
    is_compiled: bool = True
    recomputes: bool = False

    @property
    def flops(self) -> float:
        """For each token: the products with the weights, and causal attention."""
        return self._product_flops(recomputes=False) + self._attention_flops()

    @property
    def useful_flops(self) -> float:
        """For each token, as torchtitan counts them for utilisation: attention as if it were not causal."""
        return self.flops + self._attention_flops()

    def costs(self, layout: Layout, rows_per_step: float, uses_muon: bool) -> StepCosts:
        """`rows_per_step` are one device's."""
        rows = min(self.rows, rows_per_step)
        tokens, share_of_step = rows * self.sequence_length, rows / rows_per_step
        passes, config = 4 / 3 if self.recomputes else 1, self.model.config.get_text_config()
        per_logit, per_weight = LOSS_BYTES[self.is_compiled]
        logits = tokens * config.vocab_size
        head = config.vocab_size * config.hidden_size * self.model.get_output_embeddings().weight.requires_grad
        groups = route_parameters(self.model)
        trained = sum(parameter.numel() for group in groups for parameter in group["params"])
        gathered = sum(parameter.numel() for parameter in self.model.parameters())
        matrices = [parameter for group in groups if uses_muon and group["use_muon"] for parameter in group["params"]]
        orthogonalising = 2 * NEWTON_SCHULZ_STEPS * sum(iteration_cost(matrix.shape) for matrix in matrices)
        return StepCosts(
            product_flops=tokens * self._product_flops(self.recomputes),
            attention_flops=tokens * self._attention_flops() * passes,
            block_bytes=tokens * self._over_blocks(BLOCK_BYTES) * passes,
            loss_bytes=per_logit * logits
            + per_weight * head * -(-logits // (ACCELERATOR_CHUNK_LOGITS << self.is_compiled)),
            sharding_bytes=GATHER_BYTES * gathered + GRADIENT_BYTES * trained,
            optimizer_flops=orthogonalising * share_of_step / layout.ranks_per_worker,
            optimizer_bytes=UPDATE_BYTES * trained * share_of_step / layout.num_shards,
        )

    def tokens_per_second(self, layout: Layout, rows_per_step: float, uses_muon: bool) -> float:
        """Of one device."""
        tokens = min(self.rows, rows_per_step) * self.sequence_length
        return tokens / self.costs(layout, rows_per_step, uses_muon).seconds

    def activation_bytes(self, rows_per_step: float) -> float:
        """With a chunk of logits and the head's gradient."""
        config = self.model.config.get_text_config()
        kept = self._over_blocks(KEPT_BYTES)
        if self.recomputes:
            kept = kept / config.num_hidden_layers + 2 * config.hidden_size * config.num_hidden_layers
        for_loss = 8 * (ACCELERATOR_CHUNK_LOGITS + config.vocab_size * config.hidden_size)
        return min(self.rows, rows_per_step) * self.sequence_length * kept + for_loss

    def _over_blocks(self, table: dict[bool, tuple[int, int]]) -> int:
        config = self.model.config.get_text_config()
        inner = getattr(config, "intermediate_size", None)
        widths = (config.hidden_size, inner if isinstance(inner, int) else 4 * config.hidden_size)
        return config.num_hidden_layers * sum(a * b for a, b in zip(table[self.is_compiled], widths, strict=True))

    def _attention_flops(self) -> int:
        config = self.model.config.get_text_config()
        return 6 * config.num_hidden_layers * config.hidden_size * self.sequence_length

    def _product_flops(self, recomputes: bool) -> float:
        """For each token. A frozen weight needs no gradient, and a token passes only some of the experts."""
        config, head = self.model.config.get_text_config(), self.model.get_output_embeddings().weight
        counts = (getattr(config, name, None) for name in ("num_local_experts", "num_experts", "n_routed_experts"))
        experts = next(filter(None, counts), None)
        active = getattr(config, "num_experts_per_tok", experts) / experts if experts else 1
        tables = {id(module.weight) for module in self.model.modules() if isinstance(module, nn.Embedding)}
        total = (4 + 2 * head.requires_grad) * head.numel()
        for name, weight in self.model.named_parameters():
            if weight.ndim >= 2 and weight is not head and id(weight) not in tables:
                used = weight.numel() * (active if ".experts." in name else 1)
                total += (4 + 2 * weight.requires_grad + 2 * recomputes) * used
        return total
