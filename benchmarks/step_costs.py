"""Count the FLOPs and the bytes of the 3.1b step on tensors without memory, and estimate an H100's utilisation.

An eager operator moves its inputs and its outputs. A compiled kernel moves what Inductor's scheduler says that it reads
and writes. That is the scheduler for CPUs, since the one for GPUs needs one.
"""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any
from unittest import mock

import torch
from torch._functorch._aot_autograd.utils import make_boxed_func
from torch._inductor import compile_fx, config
from torch._inductor.exc import InductorError
from torch._subclasses import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from torch.utils.flop_counter import FlopCounterMode

from hf_muloco.distributed.mesh import Layout
from hf_muloco.experiments.loading import empty_model
from hf_muloco.modeling import loss, model
from hf_muloco.modeling.compiling import compile_model
from hf_muloco.modeling.config import MuLoCoGemmaConfig
from hf_muloco.modeling.documents import Spans
from hf_muloco.modeling.kernels import ACCELERATOR_CHUNK_LOGITS
from hf_muloco.scaling import speed

ROWS, LENGTH = 4, 2048
#: `muloco-3.1b-k16` on 128 devices.
LAYOUT, ROWS_PER_STEP = Layout(16, 128), 16
#: Products and attention are costed by their FLOPs, and these others move nothing.
FREE = ("mm", "addmm", "attend_documents", "empty", "new_empty", "_unsafe_view", "device")
# These touch one entry of each row of their first input.
SPARSE = ("gather", "scatter_")


class EagerBytes(TorchDispatchMode):
    def __init__(self, counts: Counter[str]) -> None:
        super().__init__()
        self.counts = counts

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result, name = function(*args, **kwargs or {}), function.__name__
        if not function.is_view and not name.startswith(FREE):
            # An operator that overwrites its first input does not read it.
            read = args[name.startswith(("copy_", "zero_", *SPARSE)) :]
            written = [] if name.startswith("scatter_") else result
            self.counts["bytes"] += sum(map(_size, tree_leaves([read, written])))
        return result


def _size(tensor: object) -> int:
    """A tensor that is broadcast is read once."""
    if not isinstance(tensor, torch.Tensor):
        return 0
    return (
        tensor.element_size()
        * torch.Size(n for n, stride in zip(tensor.shape, tensor.stride(), strict=True) if stride).numel()
    )


def counting_backend(counts: Counter[str]) -> Callable[..., Any]:
    """Inductor, up to its choice of kernels. Each run of a graph adds their bytes and its FLOPs to `counts`."""

    class Scheduled(Exception):
        pass

    moved = []

    def stop(nodes: list[Any]) -> None:
        moved.append(sum(int(node.get_read_write_buffers_sizes()) for node in nodes if not node.is_extern()))
        raise Scheduled

    def inner_compile(graph: torch.fx.GraphModule, inputs: list[Any], **settings: Any) -> Any:
        with suppress(InductorError), config.patch(_post_fusion_custom_pass=stop, fx_graph_cache=False):
            compile_fx.compile_fx_inner(graph, inputs, **settings)
        own = moved.pop()

        def run(*values: Any) -> Any:
            counts["bytes"] += own
            with FlopCounterMode(display=False) as flops:
                results = graph(*values)
            counts["flops"] += flops.get_total_flops()
            return results

        return make_boxed_func(run)

    return lambda graph, inputs: compile_fx.compile_fx(graph, inputs, inner_compile=inner_compile)


class FusedNorm(torch.autograd.Function):
    """Moves what a GPU's eager RMSNorm does: one kernel forward, and two backward. A CPU's takes many."""

    @staticmethod
    def forward(ctx: Any, hidden: torch.Tensor, shape: Any, weight: torch.Tensor, eps: float) -> torch.Tensor:
        ctx.save_for_backward(hidden, weight)
        return hidden.clone()

    @staticmethod
    def backward(ctx: Any, gradient: torch.Tensor) -> Any:
        hidden, weight = ctx.saved_tensors
        return gradient * hidden, None, weight * gradient.sum() * hidden.sum(), None


@contextmanager
def as_on_a_gpu(compiled: bool) -> Iterator[None]:
    """Attention is one operator, norms are not recomputed, and the loss has a GPU's chunks."""
    norm = torch.nn.functional.rms_norm if compiled else FusedNorm.apply
    with (
        mock.patch.object(Spans, "_attend_by_spans", Spans._attend_in_graph),
        mock.patch.object(model.MuLoCoGemmaRMSNorm, "forward", lambda norm, hidden: norm._norm(hidden, norm.weight)),
        mock.patch.object(torch.nn.functional, "rms_norm", norm),
        mock.patch.object(loss, "CHUNK_LOGITS", ACCELERATOR_CHUNK_LOGITS),
        torch._functorch.config.patch(enable_autograd_cache=False),
    ):
        yield


def count(shape: MuLoCoGemmaConfig, rows: int, length: int, compiled: bool) -> dict[str, float]:
    """One micro-batch in bf16, as FSDP hands out the weights: one block times the layers, and the loss."""
    counts = Counter[str]()
    with as_on_a_gpu(compiled), FakeTensorMode(allow_non_fake_inputs=True):
        with torch.device("meta"):
            net = model.MuLoCoGemmaForCausalLM(MuLoCoGemmaConfig(**shape.to_diff_dict() | {"num_hidden_layers": 1}))
        for module in net.modules():
            for name, weight in list(module.named_parameters(recurse=False)):
                setattr(module, name, torch.nn.Parameter(torch.empty(weight.shape, dtype=torch.bfloat16)))
        if compiled:
            compile_model(net, {"backend": counting_backend(counts)})
        hidden = torch.empty(rows, length, shape.hidden_size, dtype=torch.bfloat16, requires_grad=True)
        rotation = tuple(torch.empty(rows, length, shape.head_dim, dtype=torch.bfloat16) for _ in range(2))
        spans = Spans(torch.zeros(rows, length, dtype=torch.int64), torch.bfloat16, shape.head_dim)
        gradient, kept = torch.empty_like(hidden), {}

        def keep(tensor: torch.Tensor) -> torch.Tensor:
            if not isinstance(tensor._base if tensor._base is not None else tensor, torch.nn.Parameter):
                kept[tensor.untyped_storage()._cdata] = tensor.untyped_storage().nbytes()
            return tensor

        with _counting(counts, is_eager=not compiled):
            with torch.autograd.graph.saved_tensors_hooks(keep, lambda tensor: tensor):
                output = net.model.layers[0](hidden, position_embeddings=rotation, attention_mask=spans)
            output.backward(gradient)
        block = Counter(counts)
        counts.clear()
        hidden.grad = None
        targets = torch.zeros(rows, length, dtype=torch.int64)
        if compiled:
            _count_pass_apart(net.lm_head)
        with _counting(counts, is_eager=True):
            net.lm_head(hidden, targets).backward()
    layers = shape.num_hidden_layers
    return {
        "product_flops": layers * block["flops"] + counts["flops"],
        "block_bytes": layers * block["bytes"],
        "loss_bytes": counts["bytes"],
        "kept_bytes": layers * sum(kept.values()),
    }


@contextmanager
def _counting(counts: Counter[str], is_eager: bool) -> Iterator[None]:
    if not is_eager:
        yield
        return
    with FlopCounterMode(display=False) as flops, EagerBytes(counts):
        yield
    counts["flops"] += flops.get_total_flops()


def _count_pass_apart(head: torch.nn.Module) -> None:
    """Nothing is compiled while operators are being counted, so the compiled pass steps outside."""
    compiled = getattr(head, loss.COMPILED_PASS)

    def outside(logits: torch.Tensor) -> Any:
        with torch.utils._python_dispatch._disable_current_modes():
            return compiled(logits)

    setattr(head, loss.COMPILED_PASS, outside)


def step_costs() -> None:
    shape = MuLoCoGemmaConfig.from_size("3.1b")
    print(
        f"3.1b, {ROWS * LENGTH:,} tokens, {LAYOUT.num_shards} shards. Assumed: {speed.PRODUCTS / 1e12:g} TFLOP/s for "
        f"products, {speed.ATTENTION / 1e12:g} for attention, {speed.MEMORY / 1e12:g} TB/s, "
        f"a peak of {speed.PEAK / 1e12:g}"
    )
    for compiled in (False, True):
        step = speed.Step(empty_model(shape), LENGTH, ROWS, compiled)
        planned, counted = step.costs(LAYOUT, ROWS_PER_STEP, uses_muon=True), count(shape, ROWS, LENGTH, compiled)
        kept = counted.pop("kept_bytes")
        costs = planned._replace(**counted)
        shares = [ROWS * LENGTH * step.useful_flops / each.seconds / speed.PEAK for each in (costs, planned)]
        print(
            f"{'Compiled' if compiled else 'Eager'}: {costs.product_flops / 1e12:.1f} TFLOP in products; outside them "
            f"{costs.block_bytes / 1e9:.1f} GB in blocks and {costs.loss_bytes / 1e9:.1f} GB in the loss; "
            f"{kept / 1e9:.1f} GB kept. With {costs.sharding_bytes / 1e9:.0f} GB for FSDP: "
            f"{1000 * costs.seconds:.0f} ms, an estimated utilisation of {shares[0]:.1%} "
            f"(plan's formula: {shares[1]:.1%})"
        )
