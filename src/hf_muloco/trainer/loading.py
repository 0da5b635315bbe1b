"""The training data loader that a trainer's arguments describe."""

from collections.abc import Callable
from dataclasses import replace

from torch.utils.data import Dataset, Sampler

from hf_muloco.data import TokenStream
from hf_muloco.data.dealing import Dealer
from hf_muloco.data.loader import TrainLoader
from hf_muloco.data.own_data import OwnDataLoader
from hf_muloco.data.own_loader import BuildLoader, LoaderDealer
from hf_muloco.data.readers import Batch, Batching
from hf_muloco.distributed.layout import Layout
from hf_muloco.trainer.arguments import MuLoCoTrainingArguments
from hf_muloco.trainer.refusals import refuse

LOADER_SETTINGS = ("num_workers", "pin_memory", "persistent_workers", "multiprocessing_context", "prefetch_factor")


def make_loader(
    dataset: Dataset | None,
    collate: Callable[..., Batch],
    make_sampler: Callable[[], Sampler | None],
    args: MuLoCoTrainingArguments,
    layout: Layout,
    seed: int,
    build: BuildLoader | None = None,
) -> TrainLoader:
    """With `build`, a trainer's own loader makes the batches."""
    if dataset is None:
        raise ValueError("Training needs a train_dataset.")
    if isinstance(dataset, TokenStream) and args.dataloader_num_workers:
        refuse("dataloader_num_workers with a TokenStream", "it reads ahead on a thread of its own")
    settings = {name: getattr(args, f"dataloader_{name}", None) for name in LOADER_SETTINGS}
    size, ranks = args.per_device_train_batch_size, layout.ranks_per_worker
    batching = Batching(
        collate, size, args.dataloader_drop_last, layout, seed, settings, stateless_maps=args.stateless_maps
    )
    is_seat = bool(args.run_store) or args.own_data
    if by_worker := is_seat or build is not None:
        # A seat gets the examples that a fixed run's worker would, and its ranks share each batch.
        readers = Layout(1 if args.own_data else args.num_workers)
        batching = replace(
            batching, batch_size=size * ranks, layout=readers, is_seat=is_seat, rank=layout.rank % ranks, ranks=ranks
        )
    # A bookmark has a digest of examples, and the position of a site's data goes to the store.
    batching = replace(batching, keeps_bookmarks=not (args.own_data and args.run_store))
    dealer = LoaderDealer(dataset, batching, build) if build else Dealer(dataset, batching, make_sampler)
    if by_worker and dealer.is_split_by_user and not (args.own_data and ranks == 1):
        where = "with own_data" if args.own_data else "in an open run" if is_seat else "with a trainer's own loader"
        refuse(f"a dataset that is split by rank {where}", "pass it whole, and each rank takes its part")
    kind = OwnDataLoader if args.own_data else TrainLoader
    return kind(dealer, layout, collate, size, args.gradient_accumulation_steps, args.device, args.ddp_timeout)
