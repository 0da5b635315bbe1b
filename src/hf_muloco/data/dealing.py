"""How a dataset of each kind is dealt out to the readers, so that no example goes to two of them."""

import copy
import functools
import itertools
import operator
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Sized
from dataclasses import replace
from typing import Any

import datasets
import torch
from accelerate.data_loader import DataLoaderShard
from torch.utils.data import (
    DataLoader,
    Dataset,
    DistributedSampler,
    IterableDataset,
    Sampler,
    SequentialSampler,
    Subset,
)

from hf_muloco.data import streams
from hf_muloco.data.chats import ChatDataset
from hf_muloco.data.documents import DataError
from hf_muloco.data.readers import (
    Batch,
    Batching,
    IndexedSource,
    SampledStream,
    SamplerOrder,
    Source,
    StreamSource,
    TokenSource,
)
from hf_muloco.data.slice_readers import ExampleSlice, SlicedSource, SliceReader, TextSlice
from hf_muloco.data.streams import SAMPLED, digest_of_values, roughly
from hf_muloco.data.token_stream import PackedDataset, TokenStream
from hf_muloco.distributed.control import ControlGroup
from hf_muloco.distributed.mesh import Layout
from hf_muloco.distributed.randomness import seeded
from hf_muloco.method.compatibility import SHUFFLING
from hf_muloco.protocol.data_assignment import Slice

SAMPLED_OF_STREAM = 4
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
        if isinstance(self.dataset, IterableDataset):
            shuffles = isinstance(self.dataset, datasets.IterableDataset) and streams.shuffle_seeds(self.dataset)
            return {"dataset": "a stream"} | (
                {SHUFFLING: digest_of_values(streams.sample_shuffle())} if shuffles else {}
            )
        lengths = (len(table) if hasattr(table, "__len__") else None for table in self._tables())
        return {"dataset": f"{' + '.join(map(str, lengths))} examples"}

    def size(self) -> list[int]:
        """The counts that a saved position depends on. Unlike the fingerprint, they tell nothing of the contents."""
        if isinstance(stream := self.dataset, TokenStream):
            source = stream.corpus.source
            files = [len(source.shards), source.size or 0, len(source.parts), len(stream.corpus.validation)]
            return [*files, stream.sequence_length, stream.shuffle_window, stream.seed]
        return [len(table) for table in self._tables() if hasattr(table, "__len__")]

    def num_batches(self) -> int:
        """A reader's batches in an epoch. Raises `TypeError` for a stream without a length."""
        length = len(self.dataset if self.sampler is None else self.sampler)
        batching = replace(self.batching, layout=Layout()) if self.own_part else self.batching
        if (batches := batching.num_batches(length)) == 0:
            raise DataError(f"train_dataset has {length} examples, too few for one batch on every rank.")
        return batches

    def describe_examples(self) -> dict[str, object]:
        """A digest of a table's first examples, if it can be had without the user's transforms."""
        if isinstance(self.dataset, datasets.Dataset):
            return {"the first examples": digest_of_values(streams.first_rows(self.dataset))}
        if isinstance(self.dataset, datasets.DatasetDict):
            return {"the first examples": digest_of_values(list(map(streams.first_rows, self.dataset.values())))}
        if isinstance(self.dataset, ChatDataset):
            return {"the first examples": digest_of_values(self.dataset.first(SAMPLED))}
        return (
            {"the first examples": digest_of_values(self.dataset[:SAMPLED])}
            if isinstance(self.dataset, list | tuple)
            else {}
        )

    def digests_without(self, is_derived: Callable[[str], object]) -> list[str]:
        """Of a table's first examples, without the columns that a trainer has worked out."""
        if not isinstance(self.dataset, datasets.Dataset):
            return []
        length, columns = streams.first_rows(self.dataset)
        return [digest_of_values([length, {name: values for name, values in columns.items() if not is_derived(name)}])]

    def digests_of_stream(self, draws: Draws, collate: Callable[..., object]) -> list[str]:
        """Of a stream's first examples, as they are and as the model gets them. Either may differ for a good reason."""
        if not isinstance(self.dataset, IterableDataset) or isinstance(self.dataset, TokenStream):
            return []
        stream = self._in_order(draws)
        if hasattr(stream, "set_epoch"):
            stream.set_epoch(0)
        with seeded(self.batching.seed, 0, 0):
            rows = list(itertools.islice(stream, SAMPLED_OF_STREAM))
            return [digest_of_values(roughly(rows)), digest_of_values(roughly(collate(rows)))] if rows else []

    def describe_contents(self, draws: Draws) -> dict[str, object]:
        """Digests of the first examples and of the order, as far as they are known without the user's transforms."""
        described = self.describe_examples()
        if hasattr(self.sampler, "__len__"):
            # Seats that dealt out different orders would share examples.
            described["the order of the examples"] = digest_of_values(self._sampler_order(draws).of(0)[:1024])
        return described

    def first_ranks_draws(self, control_group: ControlGroup) -> Draws:
        """What rank 0 drew by chance or from a seed of its own. The others follow it, and so does a resumed run."""
        is_needed = not self.own_part
        if isinstance(self.dataset, datasets.IterableDataset) and is_needed:
            seeds, *others = control_group.gather(streams.shuffle_seeds(self.dataset))
            is_needed = any(map(streams.was_drawn, seeds)) or any(other != seeds for other in others)
        with control_group.raise_on_all_ranks():
            drawn = self.own_draws() if is_needed and control_group.is_first else None
        return control_group.gather(drawn)[0]

    def own_draws(self) -> Draws:
        """What this rank has drawn, by chance or from a seed."""
        if isinstance(self.dataset, datasets.IterableDataset):
            return streams.describe_order(self.dataset) if streams.shuffle_seeds(self.dataset) else None
        generator = SamplerOrder(self.sampler, 0).generator
        return {"sampler_seed": generator.initial_seed()} if generator else None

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
            dataset, one_loader_process = self._in_order(draws), not streams.splits_by_files(dataset)
        # A stream's loader is made anew for each epoch.
        settings = batching.loader_settings | {"persistent_workers": False}
        settings["num_workers"] = min(1, settings["num_workers"]) if one_loader_process else settings["num_workers"]
        batching = replace(batching, loader_settings=settings)
        if by_files:
            parts = [streams.files_of_reader(dataset, r, count) for r in readers]
            sources = [StreamSource(p, batching, [r], count, dealt_as=[0]) for p, r in zip(parts, readers, strict=True)]
        else:
            sources = [StreamSource(dataset, batching, readers, count, dealt_as=numbers)]
        for source in sources:
            source.ends_together = not apart
        return list(sources)

    def make_sliced_source(self, seat: int, by_files: bool, draws: Draws) -> Source:
        """For a seat whose data has been dealt anew."""

        def open_slice(own: Slice) -> SliceReader:
            if isinstance(self.dataset, TokenStream):
                return TextSlice(self.dataset, own)
            lanes = copy.copy(self)
            lanes.layout = Layout(own["lanes"])
            one_by_one = {"collate": operator.itemgetter(0), "batch_size": 1, "drop_last": False}
            one_by_one |= {"rank": 0, "ranks": 1, "keeps_bookmarks": False}
            lanes.batching = replace(self.batching, layout=lanes.layout, **one_by_one)  # type: ignore[arg-type]
            lanes.sampler = copy.copy(self.sampler)
            if SamplerOrder(self.sampler, 0).generator:
                # Slices are in different passes, so each draws its orders from a generator of its own.
                lanes.sampler.generator = torch.Generator()
            return ExampleSlice(lanes.make_sources([own["lane"]], by_files, draws)[0], own)

        return SlicedSource(self.batching, seat, open_slice)

    def _tables(self) -> list[Any]:
        """The dataset, or each of several that have names."""
        return list(self.dataset.values()) if isinstance(self.dataset, datasets.DatasetDict) else [self.dataset]

    def _in_order(self, draws: Draws) -> Any:
        """The dataset. A stream of `datasets` comes as a copy, in the order that was drawn."""
        if not isinstance(self.dataset, datasets.IterableDataset):
            return self.dataset
        stream = streams.private_copy(self.dataset)
        if draws:
            streams.adopt_order(stream, draws)
        return stream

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


def digest_of_validation(dataset: object) -> str:
    """Tells one validation set from another, as far as that is known without reading it. Empty if nothing is."""
    if isinstance(dataset, datasets.Dataset):
        length, columns = streams.first_rows(dataset)
        # Columns of floating-point numbers may be a trainer's own work, which each device rounds otherwise.
        return digest_of_values([length, roughly(columns)])
    if isinstance(dataset, PackedDataset):
        return digest_of_values([dataset.num_bytes, dataset.tokens[: 64 * SAMPLED]])
    if isinstance(dataset, Mapping):
        return digest_of_values({str(name): digest_of_validation(split) for name, split in dataset.items()})
    if isinstance(dataset, ChatDataset):
        return digest_of_values([len(dataset), roughly(dataset.first(SAMPLED))])
    if isinstance(dataset, list | tuple):
        return digest_of_values([len(dataset), roughly(dataset[:SAMPLED])])
    return digest_of_values(len(dataset)) if isinstance(dataset, Sized) else ""


# For trainers that batch in their own way: each worker gets a part of the data, and that trainer's loader for it.

#: Gives the loader of one of a worker's ranks for that worker's data.
BuildLoader = Callable[[Dataset], DataLoader[Any]]


class LoaderDealer(Dealer):
    """Its readers are whole workers, because the trainer's loader deals a worker's batches to its ranks."""

    def __init__(self, dataset: Dataset, batching: Batching, build: BuildLoader) -> None:
        super().__init__(dataset, batching, lambda: None)
        self.sampler = None
        self.build = build

    def num_batches(self) -> int:
        if (batches := len(self.build(part_of(self.dataset, 0, self.layout.num_workers)))) == 0:
            raise DataError("train_dataset has too few examples for one of the trainer's batches at every worker.")
        return batches

    def reads_by_files(self, before: bool | None = None, resumes: bool = False) -> bool:
        return False

    def make_sources(self, workers: Sequence[int], by_files: bool, draws: Draws) -> list[Source]:
        count = self.layout.num_workers
        loaders = [self.build(part_of(self._in_order(draws), worker, count)) for worker in workers]
        return [LoaderSource(loader, self.batching, [n], count) for loader, n in zip(loaders, workers, strict=True)]

    def notes(self, by_files: bool) -> list[str]:
        count = self.layout.num_workers
        return [
            "each worker has the trainer's own loader" + (f", over one in {count} of the examples" if count > 1 else "")
        ]


def part_of(dataset: Any, worker: int, count: int) -> Any:
    """Every `count`-th example. A table's parts are equally long, for which up to `count - 1` examples are repeated."""
    if count == 1:
        return dataset
    if isinstance(dataset, Mapping):
        parts = {name: part_of(split, worker, count) for name, split in dataset.items()}
        return datasets.DatasetDict(parts) if isinstance(dataset, datasets.DatasetDict) else parts
    if isinstance(dataset, datasets.IterableDataset):
        # `split_dataset_by_node` would act after the trainer's own steps, and tear its groups of examples apart.
        return dataset.filter(functools.partial(_is_dealt_to, worker, count), with_indices=True)
    if isinstance(dataset, IterableDataset):
        return StreamPart(dataset, worker, count)
    rows = [(start + worker) % len(dataset) for start in range(0, len(dataset), count)]
    return dataset.select(rows) if isinstance(dataset, datasets.Dataset) else Subset(dataset, rows)


def _is_dealt_to(worker: int, count: int, example: object, index: int) -> bool:
    return index % count == worker


class StreamPart(IterableDataset[Any]):
    def __init__(self, stream: Iterable[object], worker: int = 0, count: int = 1) -> None:
        self.stream = stream
        self.worker = worker
        self.count = count

    def set_epoch(self, epoch: int) -> None:
        _set_epoch(self.stream, epoch)

    def __iter__(self) -> Iterator[object]:
        return (example for index, example in enumerate(self.stream) if index % self.count == self.worker)


class LoaderSource(Source):
    """One rank's batches from a trainer's loader, which is its `dataset`."""

    def __init__(self, loader: DataLoader[Any], batching: Batching, readers: Sequence[int], count: int) -> None:
        super().__init__(loader, batching, readers, count)  # type: ignore[arg-type]
        # A batch sampler may leave examples out, and so give one worker fewer batches than another.
        self.ends_together = count == 1
        self._drawn_epochs = 0

    def _announce_epoch(self) -> None:
        """`_open` does this, in order. TRL's sampler ignores an epoch that is earlier than one that it was told."""

    def _open(self) -> Iterable[list[Batch]]:
        loader, skipped = self.dataset, self.taken // self.batching.batch_size
        is_plain = isinstance(loader, DataLoaderShard) or type(loader) is DataLoader
        if not is_plain or loader.batch_sampler is None or isinstance(loader.dataset, IterableDataset):
            return self._by_reading(skipped)
        # A sampler may carry state, such as a generator, from one epoch to the next.
        for epoch in range(self._drawn_epochs, self.epoch):
            self._draw(epoch)
        rest = self._draw(self.epoch)[skipped:]
        settings: dict[str, Any] = self.batching.loader_settings | {"persistent_workers": False}
        return (
            [batch]
            for batch in DataLoader(loader.dataset, batch_sampler=rest, collate_fn=loader.collate_fn, **settings)
        )

    def _draw(self, epoch: int) -> list[list[int]]:
        """The indices of an epoch's batches."""
        loader = self.dataset
        self._drawn_epochs = epoch + 1
        for part in (loader, loader.batch_sampler, getattr(loader.batch_sampler, "batch_sampler", None)):
            _set_epoch(part, epoch)
        with seeded(self.batching.seed, epoch):
            return list(loader.batch_sampler)

    def _by_reading(self, skipped: int) -> Iterator[list[Batch]]:
        super()._announce_epoch()
        _set_epoch(getattr(self.dataset, "dataset", None), self.epoch)
        with seeded(self.batching.seed, self.epoch):
            batches = iter(self.dataset)
            first = list(itertools.islice(batches, 1))
        for batch in itertools.islice(itertools.chain(first, batches), skipped, None):
            yield [batch]


def _set_epoch(target: object, epoch: int) -> None:
    if hasattr(target, "set_epoch"):
        target.set_epoch(epoch)
