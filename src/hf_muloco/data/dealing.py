"""How a dataset of each kind is dealt out to the readers, so that no example goes to two of them."""

import hashlib
import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import datasets
from datasets.distributed import split_dataset_by_node
from torch.utils.data import Dataset, DistributedSampler, IterableDataset, Sampler, SequentialSampler

from hf_muloco.data import streams
from hf_muloco.data.readers import (
    Batching,
    IndexedSource,
    SampledStream,
    SamplerOrder,
    Source,
    StreamSource,
    TokenSource,
)
from hf_muloco.data.stream import TokenStream
from hf_muloco.distributed.control_group import ControlGroup
from hf_muloco.distributed.layout import Layout
from hf_muloco.distributed.randomness import seeded

SAMPLED = 16
#: What the first rank drew by chance, as JSON: the seed of its sampler, or the order of its stream.
Draws = dict[str, Any] | None


class Dealer:
    """Makes the `Source` of each reader. `make_sampler` is `Trainer`'s hook for a map-style dataset."""

    def __init__(self, dataset: Dataset, batching: Batching, make_sampler: Callable[[], Sampler | None]) -> None:
        self.dataset: Any = dataset
        self.batching = batching
        self.layout = batching.layout
        self.sampler: Any = None
        if not isinstance(dataset, IterableDataset):
            with seeded(batching.seed, 0):
                sampler = make_sampler()
            self.sampler = SequentialSampler(dataset) if sampler is None else sampler  # type: ignore[arg-type]
        has_own_sampler = isinstance(self.sampler, DistributedSampler) and self.sampler.num_replicas > 1
        self.is_split_by_user = has_own_sampler or streams.is_split_by_user(dataset)
        #: Whether each rank reads all of what it was given, because the user has already split it.
        self.own_part = self.layout.num_processes > 1 and self.is_split_by_user

    def fingerprint(self) -> dict[str, object]:
        """What a saved position depends on, as far as it can be known."""
        if isinstance(self.dataset, TokenStream):
            return self.dataset.fingerprint()
        length = len(self.dataset) if hasattr(self.dataset, "__len__") else None
        return {"dataset": "a stream" if isinstance(self.dataset, IterableDataset) else f"{length} examples"}

    def describe_contents(self, draws: Draws) -> dict[str, object]:
        """Digests of the first examples and of the order, as far as they are known without the user's transforms."""
        described: dict[str, object] = {}
        if isinstance(self.dataset, datasets.Dataset):
            described["the first examples"] = _digest(streams.first_rows(self.dataset))
        elif isinstance(self.dataset, list | tuple):
            described["the first examples"] = _digest(self.dataset[:SAMPLED])
        if hasattr(self.sampler, "__len__"):
            # Seats that dealt out different orders would share examples.
            described["the order of the examples"] = _digest(self._sampler_order(draws).of(0)[:1024])
        return described

    def first_ranks_draws(self, control_group: ControlGroup) -> Draws:
        """What rank 0 drew by chance or from a seed of its own. The others follow it, and so does a resumed run."""
        stream, drawn = self.dataset, None
        if isinstance(stream, datasets.IterableDataset) and not self.own_part:
            seeds, *others = control_group.gather(streams.shuffle_seeds(stream))
            needed = any(map(streams.was_drawn, seeds)) or any(other != seeds for other in others)
            with control_group.raise_on_all_ranks():
                drawn = streams.describe_order(stream) if needed and self.layout.rank == 0 else None
        elif (generator := SamplerOrder(self.sampler, 0).generator) and not self.own_part:
            drawn = {"sampler_seed": generator.initial_seed()}
        return control_group.gather(drawn)[0]

    def reads_by_files(self, before: bool | None = None, resumes: bool = False) -> bool:
        """Whether each reader takes whole files of a stream. `before` is what the checkpoint says."""
        stream, readers = self.dataset, self.layout.num_readers
        if not isinstance(stream, datasets.IterableDataset) or self.own_part or readers == 1:
            return False
        if not resumes:
            return streams.is_worth_splitting(stream, readers)
        # A checkpoint that does not say was split whenever the files divided evenly.
        wanted = stream.num_shards % readers == 0 if before is None else before
        return wanted and stream.num_shards >= readers and streams.splits_by_files(stream)

    def make_sources(self, workers: Sequence[int], by_files: bool, draws: Draws) -> list[Source]:
        dataset = self.dataset
        batching = self.batching
        count = self.layout.num_readers
        readers = [self.layout.reader(worker) for worker in workers]
        if isinstance(dataset, TokenStream):
            return [TokenSource(dataset, batching, [reader], count) for reader in readers]
        apart = by_files or self.own_part
        batching = replace(batching, layout=Layout()) if apart else batching
        numbers = [0] * len(readers) if apart else readers
        one_loader_process = False
        if self.sampler is not None:
            order = self._sampler_order(draws)
            if hasattr(self.sampler, "__len__"):
                return [
                    IndexedSource(dataset, batching, [reader], count, order=order, dealt_as=number)
                    for reader, number in zip(readers, numbers, strict=True)
                ]
            dataset, one_loader_process = SampledStream(dataset, order), True
        elif isinstance(dataset, datasets.IterableDataset):
            dataset, one_loader_process = streams.private_copy(dataset), not streams.splits_by_files(dataset)
            if draws:
                streams.adopt_order(dataset, draws)
        # A stream's loader is made anew for each epoch.
        settings = batching.loader_settings | {"persistent_workers": False}
        settings["num_workers"] = min(1, settings["num_workers"]) if one_loader_process else settings["num_workers"]
        batching = replace(batching, loader_settings=settings)
        if by_files:
            parts = [split_dataset_by_node(streams.private_copy(dataset), r, count, "shards") for r in readers]
            sources = [StreamSource(p, batching, [r], count, dealt_as=[0]) for p, r in zip(parts, readers, strict=True)]
        else:
            sources = [StreamSource(dataset, batching, readers, count, dealt_as=numbers)]
        for source in sources:
            source.ends_together = not apart
        return list(sources)

    def _sampler_order(self, draws: Draws) -> SamplerOrder:
        order = SamplerOrder(self.sampler, self.batching.seed)
        # A seat's data is opened again and again, and must then give the same order each time.
        if (
            draws
            and order.generator
            and (self.batching.is_seat or order.generator.initial_seed() != draws["sampler_seed"])
        ):
            order.generator.manual_seed(draws["sampler_seed"])
        return order

    def notes(self, by_files: bool) -> list[str]:
        """How the data is split, for the summary."""
        stream = self.dataset
        notes = stream.corpus.describe(self.layout.num_readers) if isinstance(stream, TokenStream) else []
        if by_files:
            notes.append(f"the stream's {stream.num_shards:,} files are split among the ranks or hosted workers")
        elif isinstance(stream, datasets.IterableDataset) and self.layout.num_processes > 1 and not self.own_part:
            notes.append("every rank reads the whole stream and keeps its share; split_dataset_by_node reads less")
        return notes


def _digest(value: object) -> str:
    def plain(each: object) -> object:
        if hasattr(each, "tolist"):
            return each.tolist()
        return dict(each) if isinstance(each, Mapping) else type(each).__name__

    return hashlib.sha256(json.dumps(value, default=plain).encode()).hexdigest()[:16]
