"""What a worker uploads: its deltas, and while it is the writer the snapshots."""

import functools
import logging
import math
import statistics
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from hf_muloco.compression.batched import join, scatter
from hf_muloco.distributed.buffers import Named
from hf_muloco.errors import ClosedError
from hf_muloco.method.exchange import Work
from hf_muloco.method.inner_optimizer import Reach
from hf_muloco.open_run import log, snapshots, transfer
from hf_muloco.open_run.averaging import own_name
from hf_muloco.open_run.follower import Follower
from hf_muloco.open_run.member import Member
from hf_muloco.open_run.round import Round
from hf_muloco.protocol import outliers, records
from hf_muloco.protocol.records import Delta, Kept, Point, Snapshot
from hf_muloco.store.threads import Task

logger = logging.getLogger(__name__)


# A sample has one entry for this many bytes of the payload, and at least this many. An entry takes under 2 bits.
BYTES_PER_ENTRY, FEWEST_SIGNS = 4, 2**11


def sample_signs(
    deltas: Sequence[Tensor], offsets: Sequence[int], sizes: Sequence[int], payload_bytes: int, number: int
) -> Tensor:
    """Evenly spaced entries, which differ from round to round. Those that other ranks hold are 0.

    `deltas` are this rank's shards. They begin at `offsets` in whole tensors of `sizes` entries.
    """
    stride = -(-sum(sizes) // min(max(payload_bytes // BYTES_PER_ENTRY, FEWEST_SIGNS), outliers.MOST_SIGNS))
    # A stride that shared a factor with the length of the rows would keep to a few columns.
    while math.gcd(stride, 2 * 3 * 5 * 7) > 1:
        stride += 1
    first = number % stride
    found = deltas[0].new_zeros(len(range(first, sum(sizes), stride)))
    targets, sources, before = [], [], 0
    for delta, offset, size in zip(deltas, offsets, sizes, strict=True):
        place = len(range(first, before + offset, stride))
        sources.append(delta.view(-1)[first + place * stride - before - offset :: stride])
        targets.append(found[place : place + len(sources[-1])])
        before += size
    scatter(targets, sources)
    return found


# A worker's delta: the work that is in it, coding and uploading it, and what error feedback keeps of it.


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

    @property
    def has_samples(self) -> bool:
        """Whether any of the work that is yet to be sent was training."""
        return any(self._sequences)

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
                signs=outliers.pack_signs(totals[2:]) if len(totals) > 2 else "",
            )
            own.hand_in(
                delta,
                sent.is_whole,
                transfer.encode_buffers(transfer.changed_buffers(own_buffers, self.follower.buffers)),
            )
        self._sequences[fragment] = self._steps[fragment] = 0
        self._reach[fragment] = Reach()
        self._work = []
        return sent

    def _sample(self, number: int, deltas: list[Tensor]) -> list[Tensor]:
        """This rank's part of the entries that the guard compares, if the run has seats enough for that."""
        timetable, shards = self.follower.timetable, self.follower.shards
        if self.follower.seats < outliers.MAJORITY:
            return []
        wire = self.follower.wires[timetable.fragment(number)]
        offsets, sizes = ([by_tensor[index] for index in wire.indices] for by_tensor in (shards.offsets, shards.sizes))
        return [sample_signs(deltas, offsets, sizes, wire.size, timetable.exchange(number))]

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


# The writer's work in the store: snapshots and pruning. The log names the writer anew in every round.

# A worker that sends heartbeats but no snapshot is waited for this many timeouts.
TIMEOUTS = 10
# An upload that outlasts this many intervals between snapshots has failed, as far as the choice of a writer goes.
INTERVALS = 3
# Tries for the first and the last snapshot, which no later one makes up for.
TRIES = 3


class Writer:
    """Every rank calls every method together. Only the first has a `member`. `holder` is the seat and the term."""

    def __init__(self, follower: Follower, member: Member | None, own_buffers: Callable[[], Named]) -> None:
        self.follower = follower
        self.member = member
        self.own_buffers = own_buffers
        self.interval = snapshots.snapshot_interval(follower.shards.shapes, follower.wires)
        #: The round of the newest snapshot that was seen in the store.
        self._newest = 0
        self._upload: Task[bool] | None = None
        self._pruning: Task[None] | None = None
        self._pruned_for: Kept | None = None
        #: The snapshots that the last pruning found whole, and the one that this worker began last.
        self._found: list[Point] = []
        self._own = Point()

    def unreported(self) -> list[Point]:
        """The whole snapshots that this worker knows of, and the log does not."""
        upload = self._upload
        has_arrived = upload is not None and upload.done and upload.error is None and upload.result()
        known = {*self._found, *([self._own] if has_arrived else [])}
        return sorted(snapshot for snapshot in known if snapshot.round >= self.follower.last.kept.unknown_from)

    def after_round(self, holder: tuple[int, int]) -> None:
        """Start what is due, and leave it to the background."""
        member, last = self.member, self.follower.last
        if member and self._is_idle(self._pruning):
            self._prune(last.kept != self._pruned_for)
        interval = 1 if any(pin.point == last.point for pin in last.kept.pins) else self.interval
        if last.round - self._newest >= interval and not self.follower.is_finished:
            idle, self._newest = self.follower.first.ask(lambda: [self._is_idle(self._upload), self._newest_round()])
            if (
                member
                and self._upload
                and (self._upload.error or last.round - self._own.round >= INTERVALS * self.interval)
            ):
                member.snapshot_failed |= self._newest < self._own.round
            if idle and last.round - self._newest >= interval:
                self._start(holder)

    def ensure_snapshot(self, holder: tuple[int, int]) -> None:
        """At the start and at the end: wait until the store has one of this round or a later one, or write it."""
        first = self.follower.first
        for remaining in reversed(range(TRIES)):
            if not first.ask(lambda: self._is_own_turn(holder[0])):
                break
            self._start(holder)
            if first.ask(functools.partial(self._has_arrived, may_repeat=remaining > 0)):
                if self.member and self.follower.last.round:
                    self._prune(with_snapshots=True)
                break
        first.run(lambda: self._pruning and self._pruning.wait(self._patience))

    def _prune(self, with_snapshots: bool) -> None:
        assert self.member is not None
        store, last, earlier = self.member.store, self.follower.last, self._pruning

        def prune() -> None:
            if earlier:
                earlier.wait()
            snapshots.prune_round(store, last.round, self.follower.wires[0].two_stage)
            if with_snapshots:
                whole = snapshots.prune_snapshots(store, self.follower.copier.wire, last)
                self._found = [snapshot.point for snapshot in whole]
                self._pruned_for = last.kept

        self._pruning = store.threads.spawn(prune)

    def keep_snapshot(self, holder: tuple[int, int]) -> bool:
        """Write one of this round now, unless the store has it. Returns whether it then does."""
        first = self.follower.first

        def is_stored() -> bool:
            assert self.member is not None
            if self._upload:
                self._upload.wait(self._patience)
            return self.member.store.exists(records.snapshot_key(self.follower.last.round))

        if not first.ask(is_stored):
            self._start(holder)
        return first.ask(is_stored)

    @property
    def _patience(self) -> float:
        assert self.member is not None
        return TIMEOUTS * self.member.rules.worker_timeout

    def _has_arrived(self, may_repeat: bool) -> bool:
        """Wait for this worker's upload, or, if that is overdue, for another's of the same round."""
        assert self._upload is not None
        while not self._upload.wait(self._patience):
            if self._newest_round() >= self._own.round:
                return True
        if may_repeat and isinstance(self._upload.error, OSError):
            logger.warning("A snapshot failed, and is written again: %s", self._upload.error)
            return False
        self._upload.result()
        return True

    def _newest_round(self) -> int:
        assert self.member is not None
        return max(log.numbered(self.member.store, "snapshots"), default=-1)

    def _is_own_turn(self, seat: int) -> bool:
        member, last = self.member, self.follower.last
        assert member is not None
        if self._upload:
            self._upload.wait(self._patience)
        began = member.store.threads.now()
        while self._newest_round() < last.round:
            if last.round == 0 and member.is_decided(1):
                # The run has begun, and this worker's own weights need not be those that it began with.
                return False
            holders = member.seat.view()
            there = [n for n, holder in holders.items() if holder.can_upload or n == seat]
            in_turn = last.writer if last.writer is not None and last.writer in there else min(there, default=seat)
            overdue = member.store.threads.now() - began > self._patience
            if overdue and in_turn != seat:
                message = "The snapshot that %s was to write has not come. This worker writes it."
                logger.warning(message, holders[in_turn].claim.name)
            if overdue or seat == in_turn:
                # The worker before it in turn may have finished, and left, between the two listings.
                return self._newest_round() < last.round
            member.pause(began)
        return False

    def _start(self, holder: tuple[int, int]) -> None:
        follower, name = self.follower, self.member.rules.name if self.member else ""
        content = transfer.encode_buffers(follower.buffers if follower.is_whole else self.own_buffers())
        digest = follower.digest()
        snapshot = Snapshot(follower.last.round, follower.last.step, digest, *holder, name, len(content))
        if self.member and self._upload and not self._upload.error and not follower.copier.disk_failure:
            self.member.snapshot_failed = False
        self._upload = follower.copier.write(snapshot, content)
        self._own = follower.last.point
        if self.member and follower.copier.disk_failure:
            self.member.snapshot_failed = True

    def _is_idle(self, task: Task[None] | Task[bool] | None) -> bool:
        if task and task.done and task.error and not isinstance(task.error, ClosedError):
            logger.warning("The writer's work failed, and is tried again: %s", task.error)
        return task is None or task.done
