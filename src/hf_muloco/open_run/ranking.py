"""The sites of an open run agree on which weights are the best, by the mean of their evaluations."""

import logging
from dataclasses import replace

from hf_muloco.errors import StoreError
from hf_muloco.open_run import log
from hf_muloco.open_run.exchange import StoreExchange
from hf_muloco.open_run.heartbeat import AWAY_TIMEOUTS
from hf_muloco.open_run.member import Member, read_inbox
from hf_muloco.open_run.round import WARNING_SECONDS
from hf_muloco.protocol import evaluations, records
from hf_muloco.protocol.evaluations import Criterion, Evaluation, Ranking

logger = logging.getLogger(__name__)


class Ranker:
    """Every rank calls every method together."""

    def __init__(self, exchange: StoreExchange, criterion: Criterion, keeps_best: bool) -> None:
        """With `keeps_best`, the store has a snapshot of the best weights before any ranking names them."""
        self.exchange = exchange
        self.follower = exchange.follower
        self.criterion = criterion
        self.keeps_best = keeps_best

    @property
    def _member(self) -> Member:
        assert self.exchange.member is not None
        return self.exchange.member

    def rank(self, own: Evaluation) -> Ranking:
        """Hand in this site's evaluation of the last round, and wait for the other sites'."""
        holder = self.exchange.state.holder
        is_written, found = self.follower.first.ask(lambda: records.as_json(self._await_turn(own, holder)))
        ranking = records.typed(found, Ranking)
        if is_written:
            return ranking
        if self.keeps_best and ranking.best_round == own.round and not self.exchange.writer.keep_snapshot(holder):
            logger.warning("The weights of step %d are the best so far, but could not be stored.", own.step)
            return self._settle(replace(ranking, best=self._newest().best))
        return self._settle(ranking)

    def load_best(self) -> list[Evaluation]:
        """After the run, or after leaving it: make the best weights the global ones. Returns their evaluations."""
        follower = self.follower
        follower.first.deadline = None
        ranking = self._newest()
        if follower.is_finished:
            # A late ranking of an earlier round must not give the sites different answers.
            ranking = self._settle(Ranking(follower.last.round, best=ranking.best))
        if ranking.best_round in (None, follower.last.round):
            return ranking.best
        snapshot = next((stored for stored in follower.find_snapshots() if stored.round == ranking.best_round), None)
        problem = f"{records.snapshot_key(ranking.best[0].round)} is gone"
        if snapshot and not (problem := follower.read_weights(snapshot, ["weights"]) or ""):
            return ranking.best
        follower.is_whole = False
        follower.catch_up(follower.give_up, follower.last)
        raise StoreError(
            f"The best weights, of step {ranking.best[0].step}, cannot be read: {problem}. Restore that object and "
            "start this worker again, or export another step with `hf-muloco export --step`."
        )

    def _newest(self) -> Ranking:
        standing = self.follower.last.standing
        found = self.follower.first.ask(lambda: records.as_json(log.newest_ranking(self._member.store, standing)))
        return records.typed(found, Ranking)

    def _settle(self, ranking: Ranking) -> Ranking:
        """Write it, unless another site is first. Returns the one that the store then has."""

        def write() -> object:
            log.write(self._member.store, evaluations.ranking_key(ranking.round), ranking)
            return records.as_json(self._read(ranking.round) or ranking)

        return records.typed(self.follower.first.ask(write), Ranking)

    def _read(self, number: int) -> Ranking | None:
        return log.read(self._member.store, evaluations.ranking_key(number), Ranking)

    def _await_turn(self, own: Evaluation, holder: tuple[int, int]) -> list[object]:
        """Whether another site has written the ranking, and that ranking, or else the one that this site is to write.

        The site in the lowest seat writes it, so that only one uploads the best weights.
        """
        member, number = self._member, own.round
        store = member.store
        log.write(store, evaluations.site_key(number, *holder), own)
        began = warned = store.threads.now()
        patience = AWAY_TIMEOUTS * member.rules.worker_timeout
        while (ranking := self._read(number)) is None:
            keys = [key for key, *_ in store.list(f"evaluations/{number:08d}")]
            reported = {(int(m[2]), int(m[3])) for m in map(evaluations.EVALUATION_KEY.fullmatch, keys) if m}
            there = {
                (holder.seat, holder.term): holder.claim.name
                for holder in member.seat.view().values()
                if holder.is_there
            }
            waited = store.threads.now() - began
            late = self._still_evaluating(there.keys() - reported) if waited < patience else set()
            in_turn = {other for other in reported & there.keys() if other < holder and waited < 2 * patience}
            if not late and not in_turn:
                previous = log.newest_ranking(store, self.follower.last.standing, before=number)
                return [False, evaluations.rank(number, log.read_sites(store, keys), previous, self.criterion)]
            if store.threads.now() - warned >= WARNING_SECONDS:
                warned = store.threads.now()
                names = ", ".join(sorted(there[other] for other in late or in_turn)[:8])
                logger.warning("The evaluation of step %d has waited %.0f s for %s.", own.step, waited, names)
            member.pause(began)
        return [True, ranking]

    def _still_evaluating(self, holders: set[tuple[int, int]]) -> set[tuple[int, int]]:
        """Those of `holders` that trained in the last round, and have not gone on to hand in the next."""
        last = self.follower.last
        counted = {holder for holder in holders if last.counts(*holder)}
        if not counted or self._member.is_decided(last.round + 1):
            return set()
        return counted - {
            (header.seat, header.term) for header in read_inbox(self._member.store, last.round + 1).headers
        }
