"""How tensors are cut into the files of a store. Sharding plays no part in it."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from hf_muloco.compression import Compressor
from hf_muloco.diloco.buckets import split_rows
from hf_muloco.diloco.coding import PartCodec

# Large enough to be worth a request; small enough to be sent again, and to be decoded in little memory.
MIN_BYTES, MAX_BYTES, MAX_ENTRIES = 2**18, 2**25, 2**25
# With this many parts, a reducer has most of its input before the last upload ends.
PIPELINE_PARTS = 32


class Wire:
    """The tensors numbered `indices`, in parts. In two stages, each of the `seats` is the home of as many parts."""

    def __init__(
        self, shapes: Sequence[Sequence[int]], indices: Sequence[int], compressor: Compressor, seats: int = 1
    ) -> None:
        self.compressor = compressor
        self.indices = list(indices)
        self.two_stage = compressor.two_stage
        own, seats = [shapes[index] for index in indices], seats if self.two_stage else 1
        size, entries = sum(map(compressor.payload_size, own)), sum(map(math.prod, own))
        wanted = min(-(-PIPELINE_PARTS // seats), size // (seats * MIN_BYTES))
        each = max(1, wanted, -(-size // (seats * MAX_BYTES)), -(-entries // (seats * MAX_ENTRIES)))
        parts = split_rows(own, seats * each, self.two_stage)
        in_model = ([span._replace(tensor=indices[span.tensor]) for span in part] for part in parts if part)
        self.parts = [PartCodec(spans, compressor) for spans in in_model]
        self.homes = [number // each for number, part in enumerate(parts) if part]
        self.sizes = [part.size for part in self.parts]
        self.size = sum(self.sizes)

    def upload_order(self, seat: int) -> list[int]:
        """The next seat's parts first and its own last, so that every reducer has something to fetch all the time."""
        return sorted(range(len(self.parts)), key=lambda part: self.homes[part] <= seat)

    def reducers(self, seats: Sequence[int]) -> list[int | None]:
        """Which of `seats` reduces each part: its home, or else the next in turn."""
        present = set(seats)
        turn = 0
        found = list[int | None]()
        for home in self.homes:
            found.append(home if home in present else seats[turn % len(seats)] if seats else None)
            turn += home not in present
        return found

    def buffers(self, count: int, device: torch.device) -> list[Tensor]:
        """Each holds any one part, decoded."""
        entries = max((part.entries for part in self.parts), default=0)
        return [torch.empty(entries, dtype=torch.float32, device=device) for _ in range(count)]
