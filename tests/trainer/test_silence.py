"""Workers neither send nor wait between outer steps, and uneven data hangs nobody."""

import time

import datasets
import pytest
from datasets.distributed import split_dataset_by_node
from transformers import default_data_collator

from hf_muloco.data import Corpus, TokenStream, open_source, train_tokenizer
from tests import tiny
from tests.ranks import run_ranks, try_ranks


def hugging_face_stream(sizes):
    rows = iter(tiny.examples(sum(sizes)))
    shards = [[{key: value.tolist() for key, value in next(rows).items()} for _ in range(size)] for size in sizes]
    return datasets.IterableDataset.from_generator(rows_of, gen_kwargs={"shards": shards})


def rows_of(shards):
    for shard in shards:
        yield from shard


def hold_one_worker(rank, folder, processes, kind):
    if kind == "ours":
        tokenizer = train_tokenizer(tiny.sentences(50), 300)
        data = TokenStream(Corpus(open_source(folder / "text.txt")), tokenizer, 16)
    else:
        data = hugging_face_stream([40, 40, 40, 40])
    held = rank >= processes // 2

    def wait_for_the_other(**_):
        deadline = time.monotonic() + 30
        while not (folder / "arrived").exists():
            assert time.monotonic() < deadline, "the other worker waited for this one"
            time.sleep(0.01)

    callback = (
        tiny.At("on_step_begin", wait_for_the_other, [8])
        if held
        else tiny.At("on_optimizer_step", lambda **_: (folder / "arrived").touch(), [12])
    )
    settings = {"sync_interval": 6, "max_steps": 12, "logging_steps": 1, "include_num_input_tokens_seen": "all"}
    run = tiny.trainer(folder, tiny.model(vocab_size=300), data, [callback], gradient_accumulation_steps=2, **settings)
    run.train()
    return run.state.global_step, run.state.num_input_tokens_seen


@pytest.mark.parametrize(
    ("processes", "kind", "length"), [(2, "ours", 16), (4, "ours", 16), (4, "datasets", tiny.LENGTH)]
)
def test_a_worker_runs_to_the_end_of_the_round_while_the_other_stands_still(tmp_path, processes, kind, length):
    (tmp_path / "text.txt").write_text("\n".join(tiny.sentences(400)))
    results = run_ranks(processes, hold_one_worker, tmp_path, processes, kind)
    assert results == [(12, 12 * 2 * 2 * processes * length)] * processes


def record_batches(rank, folder, kind):
    seen = []

    def collate(rows):
        seen.extend(tuple(map(int, row["input_ids"])) for row in rows)
        return default_data_collator(rows)

    data = {
        "map": tiny.examples(64),
        "iterable": tiny.Stream(tiny.examples(64)),
        "one file": hugging_face_stream([64]),
    }[kind]
    tiny.trained(
        folder, data=data, extras={"data_collator": collate}, max_steps=8, train_sampling_strategy="random", seed=rank
    )
    return seen


@pytest.mark.parametrize("kind", ["map", "iterable", "one file"])
def test_ranks_read_disjoint_parts_that_make_up_the_dataset(tmp_path, kind):
    seen = [row for rows in run_ranks(4, record_batches, tmp_path, kind) for row in rows]
    assert sorted(seen) == sorted(tuple(row["input_ids"].tolist()) for row in tiny.examples(64))


def train_on_uneven_shards(rank, folder, sizes):
    own_files = split_dataset_by_node(hugging_face_stream(sizes), rank, 4)
    run = tiny.trainer(folder, data=own_files, max_steps=9, gradient_accumulation_steps=2)
    return run.train().global_step


def test_a_rank_with_little_data_starts_over_by_itself(tmp_path):
    assert run_ranks(4, train_on_uneven_shards, tmp_path, [50, 3, 20, 1]) == [9] * 4


def test_a_rank_with_no_data_stops_all_before_training(tmp_path):
    for failure in try_ranks(4, train_on_uneven_shards, tmp_path, [50, 3, 0, 1]):
        assert "no batch for part 2 of 4" in failure.message


def train_on_a_generator(rank, folder):
    run = tiny.trainer(folder, data=tiny.Stream(iter(tiny.examples(33 if rank == 3 else 999))), max_steps=30)
    return run.train().global_step, tiny.weights(run.model)


def test_a_stream_that_cannot_start_over_ends_the_run_at_the_next_outer_step(tmp_path):
    results = run_ranks(4, train_on_a_generator, tmp_path)
    assert all(step == 6 and tiny.same(weights, results[0][1]) for step, weights in results)
    assert all(tensor.isfinite().all() for tensor in results[0][1].values())
