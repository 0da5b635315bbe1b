"""The training data loader that a trainer's arguments describe."""

import functools
from collections.abc import Callable
from dataclasses import replace

from torch.utils.data import Dataset, Sampler

from hf_muloco.data import TokenStream
from hf_muloco.data.dealing import Dealer
from hf_muloco.data.loader import TrainLoader
from hf_muloco.data.readers import Batch, Batching
from hf_muloco.distributed.layout import Layout
from hf_muloco.trainer.arguments import MuLoCoTrainingArguments
from hf_muloco.trainer.refusals import refuse

LOADER_SETTINGS = ("num_workers", "pin_memory", "persistent_workers", "multiprocessing_context", "prefetch_factor")


def make_loader(
    dataset: Dataset,
    collate: Callable[..., Batch],
    make_sampler: Callable[[], Sampler | None],
    args: MuLoCoTrainingArguments,
    layout: Layout,
    seed: int,
) -> TrainLoader:
    if isinstance(dataset, TokenStream) and args.dataloader_num_workers:
        refuse("dataloader_num_workers with a TokenStream", "it reads ahead on a thread of its own")
    settings = {name: getattr(args, f"dataloader_{name}") for name in LOADER_SETTINGS}
    size = args.per_device_train_batch_size
    batching = Batching(collate, size, args.dataloader_drop_last, layout, seed, settings)
    if args.run_store:
        # A seat gets the examples that a fixed run's worker would. Every rank reads them all, and collates its share.
        share = functools.partial(_collate_share, collate, layout.rank, layout.num_processes)
        seats = Layout(args.num_workers)
        batching = replace(batching, collate=share, batch_size=size * layout.num_processes, layout=seats, is_seat=True)
    dealer = Dealer(dataset, batching, make_sampler)
    if batching.is_seat and dealer.is_split_by_user:
        refuse("a dataset that is split by rank in an open run", "pass it whole, and each seat takes its part")
    return TrainLoader(dealer, collate, size, args.gradient_accumulation_steps, args.device)


def _collate_share(collate: Callable[..., Batch], rank: int, ranks: int, examples: list[object]) -> Batch:
    # The last batch of a pass may have fewer examples than there are ranks, and each rank needs one.
    return collate(examples[rank::ranks] or [examples[rank % len(examples)]])
