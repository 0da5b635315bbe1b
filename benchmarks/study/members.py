"""An open run's rounds on the stacked model, with workers that are faulty or only unlike each other.

The store is left out. What counts in a round, and whether the run pauses, is decided by the package's own rules.
"""

import contextlib
import copy
import datetime
import functools
import json
import math
import sysconfig
import tempfile
from dataclasses import dataclass, field, replace
from pathlib import Path
from statistics import fmean

import torch
from torch import Tensor
from transformers import get_scheduler

from benchmarks.study import stacked
from benchmarks.study.stacked_model import Batch, Constants, summed_losses
from hf_muloco.data import Corpus, TokenStream, open_source
from hf_muloco.distributed.mesh import Layout, Topology
from hf_muloco.experiments.recipes import Job, Recipe
from hf_muloco.experiments.running import resolve_arguments
from hf_muloco.method.inner_optimizer import StepSizes
from hf_muloco.modeling.loss import IGNORE_INDEX
from hf_muloco.open_run import sending
from hf_muloco.open_run.transfer import Wire
from hf_muloco.optim import nesterov_update
from hf_muloco.protocol import divergence, outliers
from hf_muloco.protocol.records import Delta, LogEntry
from hf_muloco.protocol.timetable import Timetable
from hf_muloco.trainer.open_runs import WARM_UP_STEPS
from hf_muloco.trainer.placement import initialise

FACTORS = {"flipped sign": -1, "10 times the norm": 10, "19 times the norm": 19}
FAULTS = (*FACTORS, "garbage labels", "1,000 times the samples", "noise of the usual norm")
#: The text of sites with their own data, beside the study's speeches: files of Python's standard library.
OTHER_TEXTS = {"code": "asyncio/*.py", "prose": "pydoc_data/topics.py", "tables": "encodings/cp*.py"}


@dataclass(frozen=True)
class Member:
    """How a worker differs from the usual one."""

    #: The share of the recipe's batch that it trains on.
    batch: float = 1.0
    #: The rounds in which it takes part. It enters the first with a fresh inner optimizer.
    rounds: range = range(1, 10**6)
    #: Its steps in the rounds that are cut short.
    short: dict[int, int] = field(default_factory=dict)
    #: One of `OTHER_TEXTS`, in a run with `own_data`.
    text: str | None = None
    #: One of `FAULTS`, and the round that it begins in.
    fault: str | None = None
    faulty_from: int = 1


@dataclass
class Outcome:
    loss: float
    log: list[LogEntry]
    #: Why the run would have paused itself, by round.
    pauses: dict[int, str]

    def first_named(self, seat: int) -> int | None:
        return next((each.round for each in self.log if outliers.is_named(each.conduct.get(str(seat)))), None)


@functools.lru_cache(maxsize=4)
def _other_text(job: str, text: str, sequences: int) -> Batch:
    _, tokenizer, first, _ = stacked.materials(job)
    code = (path.read_text("utf-8") for path in sorted(Path(sysconfig.get_path("stdlib")).glob(OTHER_TEXTS[text])))
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder, "text.txt")).write_text("\n\n".join(code), "utf-8")
        corpus = Corpus(open_source(str(file), text_unit="paragraph"), 0)
        with contextlib.closing(TokenStream(corpus, tokenizer, first.sequence_length).reader()) as reader:
            return stacked.as_batch(next(reader) for _ in range(sequences))


def _data(job: str, members: list[Member], seed: int, sequences: int, steps: int, interval: int) -> Batch:
    """Each field is (steps, workers, sequences, tokens)."""
    data = Batch(*(each.clone() for each in stacked.batches(job, seed, len(members), sequences, steps)))
    for seat, member in enumerate(members):
        for whole, own in zip(
            data, _other_text(job, member.text, steps * sequences) if member.text else (), strict=False
        ):
            whole[:, seat] = own.view(steps, sequences, -1).roll(seat * 37, 0)
        if member.fault == "garbage labels":
            later = data.targets[(member.faulty_from - 1) * interval :, seat]
            later.copy_(torch.randint_like(later, int(data.ids.max()) + 1))
        data.targets[:, seat, round(member.batch * sequences) :] = IGNORE_INDEX
    return data


def decide(
    headers: list[Delta], last: LogEntry, timetable: Timetable, weights_norm: float, acts: bool
) -> tuple[LogEntry, str | None]:
    """The round after `last`, and why the run would pause itself there."""
    usual = outliers.usual_norm(last, 0)
    finite, faults = outliers.reject_outliers(outliers.with_explained_norms(headers, weights_norm), usual, weights_norm)
    counted, left_out, conduct = outliers.judge(finite, last, usual, acts)
    decision = replace(outliers.propose(last, timetable, 0, counted, faults + left_out, ()), conduct=conduct)
    decision = replace(decision, trends=divergence.follow_losses(last, decision))
    found = divergence.find(last, decision, 1.0)
    return decision, found and found.reason


def run(
    recipe: Recipe, members: list[Member], acts: bool = True, compiled: bool = False, own_data: bool = False
) -> Outcome:
    """`acts` is `guard_members`, and `own_data` is implied by a member's text. A run that would pause goes on."""
    _, args = resolve_arguments(recipe | {"use_cpu": True})
    job = json.dumps({name: recipe[name] for name in Job.__dataclass_fields__ if name in recipe})
    materials, count, interval = stacked.materials(job), len(members), args.sync_interval
    model = copy.deepcopy(materials.model)
    alone = Topology(Layout(), torch.device("cpu"), datetime.timedelta(minutes=1))
    initialise(model, copy.deepcopy(materials.model), alone, args.seed)
    torch.manual_seed(args.seed)
    shared = [each.detach().clone() for each in model.parameters()]
    velocity = [torch.zeros_like(each) for each in shared]
    weights = {
        n: each.detach().expand(count, *each.shape).clone().requires_grad_() for n, each in model.named_parameters()
    }
    local = [each.detach() for each in weights.values()]
    optimizer = stacked.stacked_optimizer(dict(zip(model.parameters(), weights.values(), strict=True)), model, args)
    warmup = args.get_warmup_steps(args.max_steps)
    schedule = get_scheduler(args.lr_scheduler_type, optimizer, warmup, args.max_steps, args.lr_scheduler_kwargs)
    cos, sin = model.model.rotary_emb(torch.zeros(1), torch.arange(materials.stream.sequence_length)[None])
    constants = Constants(model.config.num_hidden_layers, model.config.rms_norm_eps, cos[0], sin[0])
    sequences = args.per_device_train_batch_size * args.gradient_accumulation_steps
    data = _data(job, members, args.seed, sequences, args.max_steps, interval)
    settings = args.outer_settings()
    timetable, sizes = Timetable(settings.schedule, args.max_steps), [each.numel() for each in shared]
    wire = Wire([each.shape for each in shared], range(len(shared)), settings.compressor)
    (part,), buffers = wire.parts, wire.buffers(2, torch.device("cpu"))
    forward = stacked.compiled_losses() if compiled else summed_losses
    step_sizes, weights_norm = (
        StepSizes(optimizer, [list(weights.values())]),
        float(torch.nn.utils.get_total_norm(shared)),
    )
    outcome, last = Outcome(math.inf, [], {}), LogEntry()
    for number in range(1, timetable.last + 1):
        steps = {n: each.short.get(number, interval) for n, each in enumerate(members) if number in each.rounds}
        joiners = [seat for seat in steps if number == members[seat].rounds.start > 1]
        # The workers share AdamW's count of steps. Keeping the second moment stands in for its bias correction.
        for name, each in (item for state in optimizer.state.values() for item in state.items()):
            if isinstance(each, Tensor) and each.ndim and name != "exp_avg_sq":
                each[joiners] = 0
        losses, deltas, rates, reaches = [], {}, [], []
        for step in range(1, interval + 1):
            batch = Batch(*(each[(number - 1) * interval + step - 1] for each in data))
            losses.append(forward(weights, batch, constants) / (batch.targets != IGNORE_INDEX).sum((1, 2)))
            losses[-1].sum().backward()
            if not stacked.clip_each([each.grad for each in weights.values()], args.max_grad_norm):
                return outcome
            before = [each[joiners] for each in local] if joiners and step < WARM_UP_STEPS else None
            optimizer.step()
            optimizer.zero_grad()
            schedule.step()
            # As a trainer's worker reports it, which has moved its schedule on by then.
            rates.append(schedule.get_last_lr()[0])
            reaches += step_sizes.of_last_step() or ()
            for each, start in zip(local, before or (), strict=False):
                each[joiners] = start.lerp(each[joiners], step / WARM_UP_STEPS)
            for seat in (seat for seat in steps if steps[seat] == step):
                deltas[seat] = [start - each[seat] for start, each in zip(shared, local, strict=True)]
        headers, payloads = [], {}
        for seat, delta in sorted(deltas.items()):
            member = members[seat]
            fault = member.fault if number >= member.faulty_from else None
            delta = _spoilt(delta, fault)
            payloads[seat] = part.encode(part.select(delta))
            samples = steps[seat] * round(member.batch * sequences) * (1000 if fault == FAULTS[4] else 1)
            header = Delta(seat, 1, str(seat), steps[seat], sequences=samples, share=steps[seat] / interval)
            measured = {
                # The optimizer steps a stack of all workers' weights.
                "norm_at_rate": sum(each.at_rate for each in reaches[: steps[seat]]) / math.sqrt(count),
                "most_norm": sum(each.most for each in reaches[: steps[seat]]) / math.sqrt(count),
                "learning_rate": fmean(rates[: steps[seat]]),
                "loss": float(torch.stack(losses).detach()[: steps[seat], seat].mean()),
                "norm": float(part.decode(payloads[seat], buffers[0]).norm()),
                "signs": outliers.pack_signs(sending.sample_signs(delta, [0] * len(sizes), sizes, wire.size, number)),
            }
            headers.append(replace(header, **measured, own_data=own_data or any(e.text for e in members)))
        decision, pause = decide(headers, last, timetable, weights_norm, acts)
        if pause:
            outcome.pauses[number] = pause
        outcome.log.append(last := decision)
        if counted := decision.deltas:
            mean, _ = part.weighted_mean([payloads[each.seat] for each in counted], decision.weights, buffers)
            mean = part.decode(part.encode(part.unflatten(mean)), buffers[1])
            for tensors in zip(part.select(shared), part.select(velocity), part.unflatten(mean), strict=True):
                nesterov_update(*tensors, settings.learning_rate, settings.momentum)
        torch._foreach_copy_(local, [each.expand(count, *each.shape) for each in shared])
    final = {name: each[None] for name, each in zip(weights, shared, strict=True)}
    outcome.loss = stacked.validation_loss(final, materials, constants)
    return outcome


def _spoilt(delta: list[Tensor], fault: str | None) -> list[Tensor]:
    if fault == "noise of the usual norm":
        return [torch.randn_like(each).mul_(each.square().mean().sqrt()) for each in delta]
    return [each * FACTORS.get(fault or "", 1) for each in delta]
