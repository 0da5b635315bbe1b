"""Whatever the seats have read, dealing the rest anew gives every example once."""

import itertools
import json
import random
from collections import Counter

import datasets
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from hf_muloco.data import Corpus, DataError, TokenStream, open_source, train_tokenizer
from hf_muloco.data.dealing import Dealer
from hf_muloco.data.loader import TrainLoader
from hf_muloco.data.readers import Batching
from hf_muloco.data.slice_readers import TextSlice
from hf_muloco.distributed.mesh import Layout
from hf_muloco.protocol import data_assignment
from hf_muloco.trainer.open_runs import SeatReader
from tests import tiny

ROWS = 720
LOADER = {"num_workers": 0}


def read(dataset, first_seats, seat, position, batches, batch_size, sampler=None):
    """So many batches of a seat, by a worker that has just joined. Returns their examples, and the new position."""
    batching = Batching(list, batch_size, False, Layout(first_seats), 3, LOADER, is_seat=True)
    dealer = Dealer(dataset, batching, lambda: sampler and sampler(dataset))
    loader = TrainLoader(dealer, Layout(), list, batch_size, 1, torch.device("cpu"))
    loader.reading = {"draws": dealer.own_draws(), "by_files": False}
    reader = SeatReader(loader, first_seats, spent=list)
    reader.rewind(seat, position)
    reader.open()
    examples = [example for batch in loader.take(batches)[0] for example in batch]
    position = json.loads(json.dumps(reader.position()))
    loader.close()
    return examples, position


def seeded_sampler(dataset):
    return torch.utils.data.RandomSampler(dataset, generator=torch.Generator().manual_seed(5))


KINDS = {
    "table": (lambda: list(range(ROWS)), None),
    "shuffled table": (lambda: list(range(ROWS)), torch.utils.data.RandomSampler),
    "sampler with a generator": (lambda: list(range(ROWS)), seeded_sampler),
    "stream": (lambda: tiny.Stream(range(ROWS)), None),
    "stream of datasets": (
        lambda: datasets.Dataset.from_dict({"n": range(ROWS)}).to_iterable_dataset(4).shuffle(seed=1, buffer_size=50),
        None,
    ),
}


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=5)
@given(st.lists(st.integers(1, 5), min_size=2, max_size=4), st.integers(0, 2**16))
@pytest.mark.slow
def test_after_any_changes_of_seats_each_example_comes_once(kind, counts, seed):
    (make, sampler), draw = KINDS[kind], random.Random(seed)
    positions, seen = [None] * counts[0], Counter()

    def train(seat, batches, batch_size):
        found, positions[seat] = read(make(), counts[0], seat, positions[seat], batches, batch_size, sampler)
        return [each["n"] if isinstance(each, dict) else each for each in found]

    for seats, next_seats in itertools.pairwise(counts):
        for seat in draw.choices(range(seats), k=3):
            seen.update(train(seat, draw.randint(1, 3), draw.randint(1, 3)))
        positions = data_assignment.deal(positions, next_seats)
    # Each slice is read by itself, up to where it starts over.
    for own in [own for each in positions for own in each["slices"]]:
        alone = {"slices": [own], "mixture": None}
        rest, _ = read(make(), counts[0], 0, alone, 1, int(ROWS * data_assignment.size(own)) + 4, sampler)
        lane = _lane(make(), sampler, own)
        wanted = [each for place, each in enumerate(lane) if place >= (own["position"] or {"taken": 0})["taken"]]
        rest = [each["n"] if isinstance(each, dict) else each for each in rest]
        seen.update(_in_order_within(rest, wanted))
    assert seen == Counter(range(ROWS))


def _lane(dataset, sampler, own):
    """One pass over a lane, as a seat reads it that was never dealt anew."""
    found, _ = read(dataset, own["lanes"], own["lane"], None, 1, ROWS // own["lanes"], sampler)
    return [each["n"] if isinstance(each, dict) else each for each in found]


def _in_order_within(found, lane):
    """The longest start of `found` that comes in the order of `lane`. What follows is from the next pass."""
    places, kept = {example: place for place, example in enumerate(lane)}, []
    for example in found:
        if example not in places or (kept and places[example] <= places[kept[-1]]):
            break
        kept.append(example)
    return kept


def test_seats_get_equal_shares_and_few_slices():
    positions = [None] * 4
    for seats in (5, 6, 8, 3, 7):
        positions = data_assignment.deal(positions, seats)
        assert {sum(map(data_assignment.size, each["slices"])) * seats for each in positions} == {1}
    assert sum(len(each["slices"]) for each in positions) <= 4 + 4 + 5 + 7 + 2 + 6


def test_a_seat_without_any_example_is_an_error_and_no_endless_search():
    (position,) = (each for each in data_assignment.deal([None], 8) if each["slices"][0]["low"] == "1/8")
    with pytest.raises(DataError, match="no examples for seat 0"):
        read([0, 1], 1, 0, position, 1, 1)


@pytest.fixture(scope="module")
def mixture(tmp_path_factory):
    folder, texts = tmp_path_factory.mktemp("mixture"), tiny.sentences(1500)
    for name, own in {"web": texts[:900], "code": texts[900:]}.items():
        (folder / f"{name}.txt").write_text("\n".join(own), "utf-8")
    source = open_source(
        [{"path": str(folder / "web.txt"), "weight": 3}, {"path": str(folder / "code.txt"), "weight": 1}]
    )
    return Corpus(source, 0), train_tokenizer(texts, 300), texts


@pytest.mark.parametrize("window", [500, 3000])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_changes_of_the_mixture_and_the_seats_give_every_token_once_and_the_new_shares(mixture, window, seed):
    (corpus, tokenizer, texts), draw = mixture, random.Random(seed)
    stream = TokenStream(corpus, tokenizer, 16, seed, window)
    changes = [*draw.sample([(3, None), (None, [0.1, 0.9]), (1, [0.0, 1.0]), (4, None)], 4), (2, [0.5, 0.5])]
    positions, tokens = [None] * 2, Counter()
    for seats, weights in changes:
        for seat in draw.choices(range(len(positions)), k=3):
            found, positions[seat] = read(stream, 2, seat, positions[seat], draw.randint(1, 6), draw.randint(1, 4))
            tokens.update(token for each in found for token in each["input_ids"].tolist())
        positions = data_assignment.deal(positions, seats or len(positions), weights)
    found, _ = read(stream, 2, 1, positions[1], 100, 4)
    numbers = [int(text.split("#")[1]) for each in found for text in _whole_documents(tokenizer, each["input_ids"])]
    assert 0.35 < sum(number >= 900 for number in numbers) / len(numbers) < 0.65
    for own in (own for each in positions for own in each["slices"]):
        tokens.update(rest_of_pass(stream, own))
    assert tokens == Counter(stream.encoder(texts)[0].tolist())


@pytest.mark.parametrize("window", [0, 500])
@pytest.mark.slow
def test_changes_of_the_seats_give_every_token_of_a_single_source_once(tmp_path, mixture, window):
    _, tokenizer, texts = mixture
    (tmp_path / "all.txt").write_text("\n".join(texts), "utf-8")
    stream = TokenStream(Corpus(open_source(str(tmp_path / "all.txt")), 0), tokenizer, 16, 0, window)
    positions, tokens = [None] * 2, Counter()
    for seats in (3, 1, 4):
        for seat in range(len(positions)):
            found, positions[seat] = read(stream, 2, seat, positions[seat], 2 + seat, 3)
            tokens.update(token for each in found for token in each["input_ids"].tolist())
        positions = data_assignment.deal(positions, seats)
    for own in (own for each in positions for own in each["slices"]):
        tokens.update(rest_of_pass(stream, own))
    assert tokens == Counter(stream.encoder(texts)[0].tolist())


def _whole_documents(tokenizer, ids):
    """Or at least their numbers."""
    starts = tokenizer.decode(ids).split(tokenizer.bos_token)[1:]
    return [each for each in starts if each.count("#") == 2]


def rest_of_pass(stream, own):
    """The tokens that a slice has yet to give before its source starts over."""
    one_by_one = TokenStream(stream.corpus, stream.encoder.tokenizer, 2, stream.seed, stream.shuffle_window)
    one_by_one.sequence_length = 1
    reader, tokens = TextSlice(one_by_one, own), []
    while (token := reader.take()["input_ids"].item()) is not None and reader.place.window.epoch == 0:
        tokens.append(token)
    reader.close()
    return tokens
