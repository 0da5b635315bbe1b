"""A worker's delta: the work that is in it, coding and uploading it, and what error feedback keeps of it."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from hf_muloco.compression.joining import join, scatter
from hf_muloco.store.following import Follower
from hf_muloco.store.records import Delta
from hf_muloco.store.round import Round


@dataclass
class Sent:
    """A delta on its way. With feedback, `deltas` hold what the coding lost: the residuals, if it is counted."""

    number: int
    deltas: list[Tensor]
    digest: str
    is_whole: bool


class Sender:
    """Every rank calls every method together."""

    def __init__(self, outer: Follower) -> None:
        self.outer = outer
        #: The round whose coding errors the feedback has last taken in.
        self.residuals_round = 0
        self.drop_work()

    @property
    def has_work(self) -> bool:
        return bool(self._losses)

    def drop_work(self) -> None:
        # For each fragment, since it was last sent; and since any fragment was.
        self._sequences, self._steps = ([0] * len(self.outer.fragments) for _ in range(2))
        self._tokens, self._losses = 0, list[Tensor]()

    def note_step(self, sequences: int, tokens: int, loss: Tensor) -> None:
        """`sequences` and `tokens` are the worker's, and `loss` is this rank's."""
        self._sequences = [count + sequences for count in self._sequences]
        self._steps = [count + 1 for count in self._steps]
        self._tokens += tokens
        self._losses.append(loss)

    def send(self, number: int, seat: int, term: int, own: Round | None, **facts: Any) -> Sent:
        """The first rank has the round to hand the delta in to. `facts` are the header's other fields."""
        outer, timetable, steps = self.outer, self.outer.timetable, len(self._losses)
        fragment, due = timetable.fragment(number), timetable.step(number)
        is_blocking = not timetable.schedule.delay or due == timetable.max_steps
        deltas, square = outer.deltas_of(outer.local[0], outer.fragments[fragment], in_place=is_blocking)
        loss = torch.stack(self._losses).float().mean() if steps else square.new_full((), math.nan)
        norm, loss = outer.topology.sum_in_worker(torch.stack([square, loss])).tolist()
        sent = Sent(number, deltas, outer.shards.digest(outer.weights), steps >= due - timetable.step(number - 1))
        if math.isfinite(norm):
            norm = self._upload(sent, seat, term, own) if self._sequences[fragment] else 0.0
        if own:
            delta = Delta(
                seat,
                term,
                steps=steps,
                tokens=self._tokens,
                loss=loss / outer.topology.layout.num_processes if math.isfinite(loss) else None,
                sequences=self._sequences[fragment],
                share=self._steps[fragment] / timetable.schedule.sync_interval,
                norm=norm if math.isfinite(norm) else None,
                checksums=0,
                digest=sent.digest,
                frozen=sorted(outer.frozen),
                **facts,
            )
            own.hand_in(delta, sent.is_whole)
        self._sequences[fragment] = self._steps[fragment] = self._tokens = 0
        self._losses = []
        return sent

    def keep_residuals(self, sent: Sent) -> None:
        """Count the delta as sent. Until then, the feedback is as it was before the round."""
        self.residuals_round = sent.number
        for feedback in self.outer.feedback:
            indices = self.outer.fragments[self.outer.timetable.fragment(sent.number)]
            scatter([feedback.residuals[index] for index in indices], sent.deltas)
            self.outer.finish_offloading()

    def drop_residuals(self, sent: Sent) -> None:
        """If it is not known whether the delta counted: what may have been sent must not be sent again."""
        for feedback in self.outer.feedback if self.residuals_round != sent.number else ():
            torch._foreach_zero_(feedback.residuals)

    def _upload(self, sent: Sent, seat: int, term: int, own: Round | None) -> float:
        """Code the deltas part by part, each part leaving while the next is coded. Returns their norm as decoded."""
        outer, squares = self.outer, []
        wire = outer.wires[outer.timetable.fragment(sent.number)]
        by_index, (buffer,) = dict(zip(wire.indices, sent.deltas, strict=True)), wire.buffers(1, outer.topology.device)
        for feedback in outer.feedback:
            for index in outer.frozen:
                feedback.residuals[index].zero_()
            feedback.fold_in_all(wire.indices, sent.deltas)
        for part, values, shared in outer.shards.parts(wire, wire.upload_order(seat), by_index):
            if own is None and not outer.feedback:
                continue
            payload = wire.encode(part, values, shared)
            if own:
                own.averaging.upload(part, payload.cpu(), seat, term)
            decoded = wire.decode(part, payload, buffer)
            squares.append(torch.dot(decoded, decoded))
            if outer.feedback:
                lost = torch.sub(join(values), decoded, out=decoded)
                outer.shards.assign(wire, part, wire.views(part, lost), by_index)
        return math.sqrt(sum(torch.stack(squares).tolist())) if squares else 0.0
