"""Healthy runs in which a delta is honestly far from its peers' or from its past, on a small network in plain loops."""

import copy
import math
import random
from collections.abc import Callable
from dataclasses import dataclass
from statistics import fmean
from typing import Any

import torch
from torch import Tensor, nn

from benchmarks.study.members import decide
from hf_muloco import Muon, route_parameters
from hf_muloco.method.inner_optimizer import StepSizes
from hf_muloco.method.schedule import FragmentSchedule
from hf_muloco.open_run import sending
from hf_muloco.optim import nesterov_update
from hf_muloco.paper import outer_defaults
from hf_muloco.protocol import outliers
from hf_muloco.protocol.records import Delta, LogEntry
from hf_muloco.protocol.timetable import Timetable

KINDS = (
    "a new site with unlike data",
    "one site has rewards",
    "the first reward comes late",
    "sparse rewards",
    "a warm restart",
    "a joiner at a loss near zero",
    "LoRA from zero",
)
#: The unusual thing happens in the second of these rounds.
ROUNDS, TURNING_ROUND, INTERVAL, BATCH = 40, 28, 15, 32
OPTIMIZERS: dict[str, Callable[[nn.Module], torch.optim.Optimizer]] = {
    "AdamW": lambda net: torch.optim.AdamW([each for each in net.parameters() if each.requires_grad], 3e-3),
    "Muon": lambda net: Muon(route_parameters(net, adamw_lr=3e-3), 0.01, weight_decay=0.01),
}


class LowRank(nn.Linear):
    def __init__(self, width: int) -> None:
        super().__init__(width, width)
        self.requires_grad_(False)
        self.down, self.up = nn.Linear(width, 4, bias=False), nn.Linear(4, width, bias=False)
        nn.init.zeros_(self.up.weight)

    def forward(self, hidden: Tensor) -> Tensor:
        return super().forward(hidden) + self.up(self.down(hidden))


@dataclass(frozen=True)
class Scenario:
    kind: str
    workers: int
    optimizer: str
    seed: int

    @classmethod
    def drawn(cls, seed: int) -> "Scenario":
        draw, kind = random.Random(seed), KINDS[seed % len(KINDS)]
        needs_others = "site" in kind or "joiner" in kind
        workers, optimizer = draw.choice([1, 2, 3, 3][needs_others:]), draw.choice(["AdamW", "AdamW", "Muon"])
        # Muon takes whole steps along a stale momentum, and so really does blow up when most gradients are 0.
        return cls(kind, workers, "AdamW" if "sparse" in kind else optimizer, seed)

    def network(self) -> nn.Module:
        torch.manual_seed(self.seed)
        net = nn.Sequential(nn.Linear(4, 32), nn.GELU(), nn.Linear(32, 32), nn.GELU(), nn.Linear(32, 1))
        if "LoRA" in self.kind:
            net.requires_grad_(False)[2] = LowRank(32)
        return net

    def first_round(self, seat: int) -> int:
        joins_late = seat and seat == self.workers - 1 and any(word in self.kind for word in ("new", "joiner", "LoRA"))
        return TURNING_ROUND if joins_late else 1

    def rate(self, step: int) -> float:
        period = (TURNING_ROUND - 1) * INTERVAL
        return (1 + math.cos(math.pi * (step % period) / period)) ** 2 / 4 if "restart" in self.kind else 1.0

    def reward(self, seat: int, number: int) -> float:
        """What the loss is multiplied by."""
        if "sparse" in self.kind:
            return float(torch.rand(()) < 0.02)
        is_rewarded = number >= TURNING_ROUND and ("first" in self.kind or seat == 0)
        return float(is_rewarded or "reward" not in self.kind)

    def loss(self, net: nn.Module, seat: int, rows: int) -> Tensor:
        inputs = torch.randn(rows, 4)
        is_easy = "joiner" in self.kind or ("new site" in self.kind and seat < self.workers - 1)
        return nn.functional.mse_loss(net(inputs), inputs[:, :1] / 2 if is_easy else inputs.sum(1, keepdim=True).sin())


def train(scenario: Scenario, acts: bool) -> dict[str, Any]:
    """`acts` is `guard_members`. The loss is the mean over the workers' tasks, as a share of that before training."""
    shared = scenario.network()
    nets = [copy.deepcopy(shared) for _ in range(scenario.workers)]
    weights, *local = ([each for each in net.parameters() if each.requires_grad] for net in (shared, *nets))
    optimizers = list(map(OPTIMIZERS[scenario.optimizer], nets))
    peaks = [group["lr"] for group in optimizers[0].param_groups]
    sizes = [StepSizes(optimizer, [own]) for optimizer, own in zip(optimizers, local, strict=True)]
    outer = outer_defaults("muloco" if scenario.optimizer == "Muon" else "diloco", scenario.workers)
    velocity, timetable = list(map(torch.zeros_like, weights)), Timetable(FragmentSchedule(INTERVAL), ROUNDS * INTERVAL)
    counts, weights_norm = [each.numel() for each in weights], float(nn.utils.get_total_norm(weights))

    def validation_loss() -> float:
        torch.manual_seed(0)
        return fmean(scenario.loss(shared, seat, 4096).item() for seat in range(scenario.workers))

    def train_round(seat: int, number: int) -> tuple[Delta, list[Tensor]]:
        nets[seat].load_state_dict(shared.state_dict())
        optimizer, losses, reaches, rates = optimizers[seat], [], [], []
        for step in range((number - 1) * INTERVAL, number * INTERVAL):
            for group, peak in zip(optimizer.param_groups, peaks, strict=True):
                group["lr"] = peak * scenario.rate(step)
            loss = scenario.reward(seat, number) * scenario.loss(nets[seat], seat, BATCH)
            loss.backward()
            optimizer.step()
            optimizer.zero_grad()
            losses.append(loss.item())
            reaches += sizes[seat].of_last_step() or ()
            rates.append(max(peaks) * scenario.rate(step))
        delta = [(start - end).detach() for start, end in zip(weights, local[seat], strict=True)]
        at_rate, most = map(sum, zip(*reaches, strict=True))
        header = Delta(
            seat,
            1,
            str(seat),
            INTERVAL,
            loss=fmean(losses),
            sequences=INTERVAL * BATCH,
            share=1.0,
            norm=float(nn.utils.get_total_norm(delta)),
            own_data="site" in scenario.kind,
            learning_rate=fmean(rates),
            signs=outliers.pack_signs(sending.sample_signs(delta, [0] * len(counts), counts, 4 * sum(counts), number)),
            norm_at_rate=at_rate,
            most_norm=most,
        )
        return header, delta

    before, last, found = validation_loss(), LogEntry(), {"deltas": 0, "left_out": 0, "bounded": 0, "paused": False}
    torch.manual_seed(scenario.seed)
    for number in range(1, ROUNDS + 1):
        sent = {
            seat: train_round(seat, number) for seat in range(scenario.workers) if number >= scenario.first_round(seat)
        }
        last, pause = decide([header for header, _ in sent.values()], last, timetable, weights_norm, acts)
        found["deltas"] += len(sent)
        found["left_out"] += len(last.left_out)
        found["bounded"] += sum(delta.scale != 1 or delta.discount != 1 for delta in last.deltas)
        found["paused"] |= bool(pause)
        for index, (each, moving) in enumerate(zip(weights, velocity, strict=True)) if last.deltas else ():
            mean = sum(
                share * sent[delta.seat][1][index] for share, delta in zip(last.weights, last.deltas, strict=True)
            )
            nesterov_update(each.detach(), moving, mean, *outer)
    return found | {"loss": validation_loss() / before}


def measure(seed: int) -> dict[str, Any]:
    """With the loss of the same run without the guard, which can differ only if the guard has acted."""
    found = train(scenario := Scenario.drawn(seed), acts=True)
    unguarded = train(scenario, acts=False) if found["bounded"] or found["left_out"] else found
    return found | {"kind": scenario.kind, "loss": round(found["loss"], 6), "unguarded": round(unguarded["loss"], 6)}
