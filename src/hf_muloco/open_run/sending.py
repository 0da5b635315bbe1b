"""A worker's delta: the work that is in it, coding and uploading it, and what error feedback keeps of it."""

import math
import statistics
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from hf_muloco.compression.joining import join, scatter
from hf_muloco.diloco.exchange import Work
from hf_muloco.diloco.step_sizes import Reach
from hf_muloco.distributed.buffers import Named
from hf_muloco.open_run.following import Follower
from hf_muloco.open_run.protocol import buffers, signs
from hf_muloco.open_run.protocol.averaging import own_name
from hf_muloco.open_run.protocol.records import Delta
from hf_muloco.open_run.protocol.round import Round


@dataclass
class Sent:
    """A delta on its way. With feedback, `deltas` hold what the coding lost: the residuals, if it is counted."""

    number: int
    deltas: list[Tensor]
    digest: str
    is_whole: bool


class Sender:
    """Every rank calls every method together."""

    def __init__(self, follower: Follower) -> None:
        self.follower = follower
        self.outer = follower.outer
        #: The round whose coding errors the feedback has last taken in.
        self.residuals_round = 0
        self.drop_work()

    @property
    def has_work(self) -> bool:
        return bool(self._work)

    def drop_work(self) -> None:
        #: The steps since any fragment was sent.
        self._work: list[Work] = []
        #: For each fragment, the sequences and steps since it was last sent.
        self._sequences = [0] * len(self.outer.fragments)
        self._steps = [0] * len(self.outer.fragments)
        #: And how far those steps can have moved it.
        self._reach = [Reach()] * len(self.outer.fragments)

    def note_step(self, work: Work) -> None:
        self._sequences = [count + (1 if work.samples is None else work.samples) for count in self._sequences]
        self._steps = [count + 1 for count in self._steps]
        self._work.append(work)
        for fragment, (at_rate, most) in enumerate(work.reach or ()):
            self._reach[fragment] = Reach(self._reach[fragment].at_rate + at_rate, self._reach[fragment].most + most)

    def send(self, number: int, own: Round | None, header: Delta, own_buffers: Named) -> Sent:
        """The first rank has the round to hand the delta in to. `header` says who sends it, and this adds the rest."""
        outer, timetable = self.outer, self.follower.timetable
        fragment = timetable.fragment(number)
        is_blocking = not timetable.schedule.delay or timetable.step(number) == timetable.max_steps
        deltas, square = outer.deltas_of(outer.local[0], outer.fragments[fragment], in_place=is_blocking)
        losses = [work.loss.to(square.device) for work in self._work if work.loss is not None]
        own_loss = torch.stack(losses).float().mean() if losses else square.new_full((), math.nan)
        own_totals = torch.cat([torch.stack([square, own_loss]), *self._sample(number, deltas)])
        totals = outer.topology.sum_in_worker(own_totals).cpu()
        norm, loss = totals[:2].tolist()
        outer.on_deltas(timetable.step(number), fragment, [deltas])
        rates = [work.learning_rate for work in self._work if work.learning_rate is not None]
        sent = Sent(number, deltas, self.follower.digest(), len(self._work) >= timetable.steps_in(number))
        if math.isfinite(norm):
            norm = self._upload(sent, header.seat, header.term, own) if self._sequences[fragment] else 0.0
        if own:
            delta = replace(
                header,
                steps=len(self._work),
                tokens=sum(work.tokens for work in self._work),
                loss=loss / outer.topology.layout.num_processes if math.isfinite(loss) else None,
                reports_loss=bool(losses),
                sequences=self._sequences[fragment],
                share=self._steps[fragment] / timetable.interval(number),
                norm=norm if math.isfinite(norm) else None,
                digest=sent.digest,
                frozen=sorted(outer.frozen),
                learning_rate=statistics.fmean(rates) if rates else None,
                norm_at_rate=self._reach[fragment].at_rate,
                most_norm=self._reach[fragment].most,
                signs=signs.pack(totals[2:]) if len(totals) > 2 else "",
            )
            own.hand_in(delta, sent.is_whole, buffers.encode(buffers.changed(own_buffers, self.follower.buffers)))
        self._sequences[fragment] = self._steps[fragment] = 0
        self._reach[fragment] = Reach()
        self._work = []
        return sent

    def _sample(self, number: int, deltas: list[Tensor]) -> list[Tensor]:
        """This rank's part of the entries that the guard compares, if the run has seats enough for that."""
        timetable, shards = self.follower.timetable, self.follower.shards
        if self.follower.seats < signs.MAJORITY:
            return []
        wire = self.follower.wires[timetable.fragment(number)]
        offsets, sizes = ([each[index] for index in wire.indices] for each in (shards.offsets, shards.sizes))
        return [signs.sample(deltas, offsets, sizes, wire.size, timetable.exchange(number))]

    def keep_residuals(self, sent: Sent) -> None:
        """Count the delta as sent. Until then, the feedback is as it was before the round."""
        self.residuals_round = sent.number
        for feedback in self.outer.feedback:
            indices = self.outer.fragments[self.follower.timetable.fragment(sent.number)]
            scatter([feedback.residuals[index] for index in indices], sent.deltas)
            self.outer.finish_offloading()

    def drop_residuals(self, sent: Sent) -> None:
        """If it is not known whether the delta counted: what may have been sent must not be sent again."""
        if self.residuals_round != sent.number:
            self.clear_residuals()

    def clear_residuals(self) -> None:
        for feedback in self.outer.feedback:
            torch._foreach_zero_(feedback.residuals)

    def _upload(self, sent: Sent, seat: int, term: int, own: Round | None) -> float:
        """Code the deltas part by part, each part leaving while the next is coded. Returns their norm as decoded."""
        outer, shards, nodes = self.outer, self.follower.shards, self.follower.nodes
        fragment = self.follower.timetable.fragment(sent.number)
        wire = self.follower.wires[fragment]
        by_index = dict(zip(wire.indices, sent.deltas, strict=True))
        (buffer,) = wire.buffers(1, outer.topology.device)
        outer.add_feedback(0, fragment, sent.deltas)
        payloads = nodes.own_share(own.averaging.transfer if own else None)
        squares = []
        for number, values, shared in shards.parts(wire, wire.upload_order(seat), by_index):
            part = wire.parts[number]
            payload = part.encode(values, shared) if nodes.moves(number) or outer.feedback else None
            if payloads and payload is not None and nodes.moves(number):
                payloads.keep(own_name(number), payload)
            nodes.synchronise()
            if own:
                own.averaging.upload(number, seat, term)
            if payload is None:
                continue
            decoded = part.decode(payload, buffer)
            if nodes.moves(number):
                squares.append(torch.dot(decoded, decoded))
            if outer.feedback:
                shards.assign(part, torch.sub(join(values), decoded, out=decoded), by_index)
        square = sum(torch.stack(squares).tolist()) if squares else 0.0
        return math.sqrt(sum(self.follower.control_group.gather(square)))
