"""The arithmetic of workers, replicas, shards and ranks."""

from collections.abc import Iterable
from dataclasses import dataclass


def divisors(number: int) -> list[int]:
    return [divisor for divisor in range(1, number + 1) if number % divisor == 0]


def either(choices: Iterable[object]) -> str:
    """`"1, 2 or 4"`."""
    *first, last = map(str, choices)
    return f"{', '.join(first)} or {last}" if first else last


@dataclass(frozen=True)
class Layout:
    """Rank `(worker * num_replicas + replica) * num_shards + shard`; or one process that hosts every worker.

    Args:
        num_workers: K.
        num_processes: All ranks of the launch.
        num_replicas: Copies of the model in a worker.
        rank: This process.

    Example:
        ```python
        print(Layout(num_workers=2, num_processes=8, rank=5).describe())
        ```
    """

    num_workers: int = 1
    num_processes: int = 1
    num_replicas: int = 1
    rank: int = 0

    def __post_init__(self) -> None:
        workers, processes = self.num_workers, self.num_processes
        if processes > 1 and processes % workers:
            raise ValueError(
                f"num_workers={workers} does not divide the {processes} processes. Use {either(divisors(processes))} "
                f"workers, launch {either(workers * n for n in (1, 2, 3))} processes, or run all workers in one."
            )
        if self.num_replicas < 1 or self.ranks_per_worker % self.num_replicas:
            raise ValueError(
                f"num_replicas={self.num_replicas} does not divide the {self.ranks_per_worker} rank(s) of a worker. "
                f"Use {either(divisors(self.ranks_per_worker))}."
            )

    @property
    def ranks_per_worker(self) -> int:
        return max(1, self.num_processes // self.num_workers)

    @property
    def num_shards(self) -> int:
        return self.ranks_per_worker // self.num_replicas

    @property
    def worker(self) -> int:
        """This rank's worker; the first, if it hosts all."""
        return self.rank // self.ranks_per_worker

    @property
    def replica(self) -> int:
        return self.rank % self.ranks_per_worker // self.num_shards

    @property
    def shard(self) -> int:
        return self.rank % self.num_shards

    @property
    def hosted_workers(self) -> list[int]:
        """The workers that this process computes for."""
        return list(range(self.num_workers)) if self.num_processes == 1 else [self.worker]

    @property
    def num_readers(self) -> int:
        """Into how many parts the data is dealt: one per rank, or per hosted worker."""
        return self.num_workers * self.ranks_per_worker

    def reader(self, worker: int) -> int:
        """The part of the data that this rank reads for `worker`.

        Examples are dealt to workers first, so a worker gets the same batches however many ranks it has.
        """
        return self.rank % self.ranks_per_worker * self.num_workers + worker

    def describe(self) -> str:
        workers = f"{self.num_workers} worker{'s' * (self.num_workers > 1)}"
        if self.num_processes == 1:
            return f"{workers} in one process, not sharded"
        replicas = f"{self.num_replicas} replicas x " if self.num_replicas > 1 else ""
        shards = f"{self.num_shards} shard{'s' * (self.num_shards > 1)}"
        return f"{workers} x {replicas}{shards} on {self.num_processes} processes"
