"""The kernel launches of one rank's outer step at 3.1b, with 16 workers of 8 shards, counted on meta tensors."""

import math
from types import SimpleNamespace

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from benchmarks.bare_outer import OuterOptimizer
from hf_muloco.compression import make_compressor
from hf_muloco.distributed.mesh import Layout
from hf_muloco.distributed.transport import Transport
from hf_muloco.method.collective_exchange import Contribution
from hf_muloco.method.outer_step import Outcome, OuterSettings
from hf_muloco.method.schedule import FragmentSchedule
from hf_muloco.modeling.config import MuLoCoGemmaConfig
from hf_muloco.modeling.model import MuLoCoGemmaForCausalLM
from hf_muloco.scaling.costs import shard_shape

aten = torch.ops.aten
WORKERS, SHARDS = 16, 8
ALLOCATING = (aten.empty, aten.empty_like, aten.new_empty, aten._unsafe_view)
# What one launch of CUDA's kernels for lists of tensors takes.
TENSORS, BLOCKS, BLOCK = 64, 320, 2**16


class Launches(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **kwargs or {})
        if isinstance(result, torch.Tensor) and result.is_cpu:
            return result
        if operation.__name__.startswith("_foreach"):
            blocks = sum(math.ceil(tensor.numel() / BLOCK) for tensor in args[0])
            self.count += math.ceil(len(args[0]) / TENSORS + blocks / BLOCKS)
        elif operation.overloadpacket in (aten.cat, aten.stack):
            self.count += math.ceil(len(args[0]) / TENSORS)
        else:
            self.count += not operation.is_view and operation.overloadpacket not in ALLOCATING
        return result


class Peers(Transport):
    """Answers as 15 other workers would, with a launch for each collective."""

    num_workers, hosted = WORKERS, [0]

    def _all_to_all(self, payloads, sizes):
        return lambda: [list(payloads[0].new_zeros(WORKERS * sizes[0]).split([sizes[0]] * WORKERS))]

    def _all_gather(self, payloads, sizes):
        return lambda: list(payloads[0].repeat(WORKERS).new_zeros(sum(sizes)).split(sizes))

    def _all_reduce(self, tensors):
        return tensors[0].clone


def launches(name, bits=4, scope="row", decay=None, stages=1):
    with torch.device("meta"):
        shapes = [each.shape for each in MuLoCoGemmaForCausalLM(MuLoCoGemmaConfig.from_size("3.1b")).parameters()]
        local = [torch.empty(shard_shape(shape, SHARDS, 0)) for shape in shapes]
    coder = make_compressor(name, bits, scope, 1 / 64 if name == "sparse" else 0.1, rescale=stages == 2)
    settings = OuterSettings(0.9, 0.8, FragmentSchedule(1), coder, decay, feedback_stages=stages)
    topology = SimpleNamespace(device=torch.device("meta"), transport=Peers(), layout=Layout(WORKERS, WORKERS))
    outer, everyone = OuterOptimizer([local], [shape.numel() for shape in shapes], topology, settings), range(WORKERS)
    # The outer step without its header, whose values the host reads.
    with Launches() as counter:
        deltas, _ = outer.deltas_of(local, outer.fragments[0], in_place=True)
        residuals = outer.feedback[0].fold_in_all(outer.fragments[0], deltas) if decay else None
        means = outer.exchange.average(
            [Contribution(deltas, residuals, outer.mean_feedback[0][0] if stages == 2 else None)], everyone
        )
        outer.apply(Outcome(1, 0, list(everyone), 0, means), 0.0, set())
    return counter.count


@pytest.mark.parametrize(
    ("name", "bits", "budget"),
    [("none", 4, 3000), ("linear", 2, 3000), ("statistical", 2, 3000), ("rotated", 2, 3000), ("topk", 4, 10_000)],
)
def test_an_outer_step_with_error_feedback_keeps_to_its_launches(name, bits, budget):
    assert 0 < launches(name, bits, decay=None if name == "none" else 0.9) <= budget


@pytest.mark.parametrize(("name", "bits", "stages", "budget"), [("rotated", 1, 2, 3000), ("sparse", 2, 1, 10_000)])
def test_so_do_one_bit_with_two_stages_and_sparse(name, bits, stages, budget):
    assert 0 < launches(name, bits, decay=0.9, stages=stages) <= budget
