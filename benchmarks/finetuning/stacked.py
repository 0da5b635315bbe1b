"""Train the adapters of all sites in one pass over the frozen model, which is much faster than training them in turn.

Only LoRA's branch is written again. The inner optimizer, the compressors and the outer step are the trainer's, and
`tests/test_finetuning_study.py` compares the two.
"""

import datetime
import functools
from typing import Any

import torch
from torch import Tensor, nn
from transformers import get_scheduler

from benchmarks.bare_outer import OuterOptimizer
from benchmarks.study.stacked import clip_each, stacked_optimizer
from hf_muloco import MuLoCoTrainingArguments
from hf_muloco.distributed.mesh import Layout, Topology

# The share of a step that the cure `pull` takes from the last global update.
PULL = 0.5


class StackedSites:
    """Each of the adapter's weights becomes a stack with one layer for each site. A site's batch is one sequence.

    `keywords` are the trainer's, and may name a `cure` for drift: `pull` (arXiv 2510.27403) or `control variates`
    (arXiv 2509.26337).
    """

    def __init__(self, model: nn.Module, sequences: list[list[list[int]]], keywords: dict[str, Any]) -> None:
        keywords = dict(keywords)
        self.cure = keywords.pop("cure", None)
        self.args = MuLoCoTrainingArguments("unused", num_workers=len(sequences), use_cpu=True, **keywords)
        self.model = model
        self.batches = torch.tensor(sequences).transpose(0, 1).contiguous()
        trained = (each for each in model.parameters() if each.requires_grad)
        self.stacks = {each: each.detach().repeat(len(sequences), 1, 1).requires_grad_() for each in trained}
        self.optimizer = stacked_optimizer(self.stacks, model, self.args)
        self._corrections = {stack: torch.zeros_like(stack) for stack in self.stacks.values()}

    def train(self, averages: bool) -> int:
        """Without `averages`, each site trains alone. Returns the bytes that a site sent."""
        args, stacks = self.args, list(self.stacks.values())
        topology = Topology(Layout(args.num_workers), torch.device("cpu"), datetime.timedelta(minutes=1))
        local = [[stack.detach()[site] for stack in stacks] for site in range(args.num_workers)]
        outer = OuterOptimizer(local, [each.numel() for each in local[0]], topology, args.outer_settings())
        outer.on_outcome = lambda outcome: self._update_cure(outcome.pseudogradient)
        schedule = get_scheduler(args.lr_scheduler_type, self.optimizer, 0, args.max_steps)
        factors = [each for each in self.model.modules() if vars(each)["_parameters"].get("weight") in self.stacks]
        for factor in factors:
            factor.forward = functools.partial(_multiply, self.stacks[factor.weight])
        for step, ids in enumerate(self.batches, start=1):
            (self.model.train()(ids, labels=ids).loss * len(ids)).backward()
            clip_each([stack.grad for stack in stacks], args.max_grad_norm)
            self._inner_step()
            schedule.step()
            if averages:
                outer.step(step)
        if averages:
            outer.close(args.max_steps)
        for factor in factors:
            del factor.forward
        return topology.transport.bytes_sent

    @torch.no_grad()
    def model_of(self, site: int) -> nn.Module:
        for parameter, stack in self.stacks.items():
            parameter.copy_(stack[site])
        return self.model

    @torch.no_grad()
    def _inner_step(self) -> None:
        before = {stack: stack.clone() for stack in self._corrections if self.cure == "pull"}
        for stack, correction in self._corrections.items() if self.cure == "control variates" else ():
            # This keeps the momentum at the site's own plus its correction, which is what is orthogonalised.
            stack.grad.add_(correction, alpha=1 - self.args.muon_momentum)
        self.optimizer.step()
        self.optimizer.zero_grad()
        for stack, start in before.items():
            stack.lerp_(start - self._corrections[stack], PULL)

    def _update_cure(self, pseudogradient: list[Tensor]) -> None:
        for (stack, correction), mean in zip(self._corrections.items(), pseudogradient, strict=True):
            if self.cure == "pull":
                correction.copy_(mean / self.args.sync_interval)
            elif self.cure == "control variates":
                momentum = self.optimizer.state[stack]["momentum_buffer"]
                own = momentum - correction
                correction.copy_(own.mean(0) - own)
                momentum.copy_(own + correction)


def _multiply(stack: Tensor, rows: Tensor) -> Tensor:
    return torch.bmm(rows, stack.mT)
