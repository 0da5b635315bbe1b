"""A resumed run is the unbroken run."""

import json
import shutil
from pathlib import Path
from unittest import mock

import datasets
import pytest
import torch
from transformers import AutoModelForCausalLM, DataCollatorForLanguageModeling

from hf_muloco.checkpoint import CheckpointError, Manifest
from hf_muloco.data import Corpus, TokenStream, open_source, streams, train_tokenizer
from hf_muloco.distributed.tensors import whole
from tests import reference, tiny
from tests.ranks import run_ranks
from tests.sizes import exhaustive

EVERYTHING = {
    "sync_interval": 6,
    "num_fragments": 2,
    "sync_delay": 2,
    "compression": "statistical",
    "error_feedback": True,
    "max_steps": 14,
    "warmup_steps": 2,
    "gradient_accumulation_steps": 2,
    "train_sampling_strategy": "random",
}
ONE_BIT = {"compression": "rotated", "compression_bits": 1, "error_feedback_stages": 2, "error_feedback_decay": 0.6}
SPARSE = {"compression": "sparse", "compression_bits": 2}
SAVING = {"save_strategy": "steps", "save_steps": 1}
FIXTURE = Path(__file__).parent / "format-1"


def ingredients(folder, kind):
    """A model with dropout, and data that runs through several epochs."""
    settings = {"net": tiny.model(vocab_size=300, attention_dropout=0.1)}
    tokenizer = train_tokenizer(tiny.sentences(50), 300)
    if kind == "ours":
        return settings | {
            "data": TokenStream(Corpus(open_source(folder / "text.txt")), tokenizer, 16, shuffle_window=400)
        }
    if kind == "shuffled stream":
        rows = datasets.Dataset.from_list(tiny.examples(90)).to_iterable_dataset(4)
        return settings | {"data": rows.shuffle(seed=3, buffer_size=10)}
    tokenizer.mask_token = tokenizer.bos_token
    rows = [{"input_ids": row["input_ids"].tolist()} for row in tiny.examples(70)]
    return settings | {
        "data": rows,
        "extras": {"data_collator": DataCollatorForLanguageModeling(tokenizer, mlm_probability=0.5)},
    }


def stop_twice(rank, folder, kind, settings):
    unbroken = tiny.trainer(folder / "unbroken", logging_steps=7, **ingredients(folder, kind) | settings)
    unbroken.train()
    # After step 4 an exchange is in flight; after step 11 none is, and it is mid-round.
    for stop in (5, 12):
        with pytest.raises(tiny.Interrupted):
            tiny.trained(
                folder / "run",
                "auto",
                callbacks=[tiny.interrupt_at(stop)],
                **ingredients(folder, kind) | settings | SAVING,
            )
    results = []
    # The second time from the last step's checkpoint, which needs the closing step alone.
    for _ in range(2):
        run = tiny.trainer(folder / "run", logging_steps=7, **ingredients(folder, kind) | settings | SAVING)
        run.train(True)
        results.append(tiny.same(tiny.weights(run.model), tiny.weights(unbroken.model)))
    ends = [
        {name: each.state.log_history[-1].get(name) for name in ("step", "tokens", "bytes_sent")}
        for each in (run, unbroken)
    ]
    return results, ends


@pytest.mark.parametrize(
    ("processes", "kind", "settings"),
    [
        (1, "ours", EVERYTHING),
        exhaustive(4, "ours", EVERYTHING),
        exhaustive(4, "ours", EVERYTHING | ONE_BIT),
        (4, "ours", EVERYTHING | ONE_BIT | {"num_replicas": 2, "offload_outer_state": True}),
        exhaustive(4, "ours", EVERYTHING | SPARSE),
        exhaustive(4, "random collator", EVERYTHING | {"num_replicas": 2, "compression": "topk", "method": "diloco"}),
        (2, "shuffled stream", EVERYTHING | {"offload_outer_state": True}),
        exhaustive(2, "random collator", {"method": "muon", "num_workers": 1, "max_steps": 14}),
    ],
)
@pytest.mark.slow
def test_a_run_stopped_twice_equals_the_unbroken_run_bit_for_bit(tmp_path, processes, kind, settings):
    (tmp_path / "text.txt").write_text("\n".join(tiny.sentences(40)), "utf-8")
    results = run_ranks(processes, stop_twice, tmp_path, kind, settings, timeout=300)
    assert all(same == [True, True] for same, _ in results)
    assert results[0][1][0] == results[0][1][1]


@pytest.mark.parametrize("coding", [exhaustive({}), ONE_BIT], ids=["statistical", "1 bit"])
def test_every_step_is_a_point_to_resume_from(tmp_path, coding):
    settings = EVERYTHING | coding | {"data": tiny.examples(30)}
    expected = tiny.trained(tmp_path, **settings | SAVING)
    for step in range(1, 15):
        assert tiny.same(
            tiny.trained(tmp_path / "again", tmp_path / f"checkpoint-{step}", net=tiny.model(step), **settings),
            expected,
        )


TWO_STAGES = {"compression": "linear", "compression_bits": 2, "error_feedback": True, "error_feedback_stages": 2}


def owed(rank, folder, resume, settings):
    """What the workers' feedback of both stages has yet to add to the mean, at the start of step 4."""
    pieces = []

    def look(**_):
        outer, parameters = run.muloco.run.outer, list(run.muloco.run.workers.parameters.values())
        for slot, feedback in enumerate(outer.feedback):
            own = [each / 2 for each in feedback.residuals]
            for span, residual in run.muloco.run.diloco.exchange.mean_residuals(slot).items():
                span.of(own).add_(residual)
            pieces.append(torch.cat([whole(*pair).flatten() for pair in zip(parameters, own, strict=True)]))

    run = tiny.trainer(folder, callbacks=[tiny.At("on_step_begin", look, [4])], **TWO_STAGES | SAVING | settings)
    run.train(resume)
    return sum(pieces)


@pytest.mark.slow
def test_the_second_stages_feedback_is_not_lost_with_other_shards_or_with_one_stage(tmp_path):
    sharded = {"per_device_train_batch_size": 1}
    saved = sum(run_ranks(4, owed, tmp_path / "a", None, sharded)[::2])
    for settings in ({}, {"error_feedback_stages": 1}):
        torch.testing.assert_close(owed(0, tmp_path / "b", tmp_path / "a" / "checkpoint-3", settings), saved)
    assert (owed(0, tmp_path / "c", None, {"error_feedback_stages": 1}) - saved).norm() > 0.3 * saved.norm()
    saved = owed(0, tmp_path / "d", None, {})
    found = run_ranks(4, owed, tmp_path / "e", tmp_path / "d" / "checkpoint-3", sharded)
    torch.testing.assert_close(sum(found[::2]), saved)


def leg(rank, folder, processes, stop, kind):
    settings = ingredients(folder, kind) if kind == "ours" else {}
    settings |= {"net": tiny.model(vocab_size=300), "gradient_accumulation_steps": 6 // max(1, processes // 2)}
    try:
        return tiny.trained(
            folder / ("run" if stop else "unbroken"),
            "auto",
            callbacks=[tiny.interrupt_at(stop)],
            **EVERYTHING | settings | SAVING | {"compression": "none"},
        )
    except tiny.Interrupted:
        return None


@pytest.mark.parametrize("kind", ["ours", exhaustive("list")])
@pytest.mark.slow
def test_a_run_moves_between_shard_counts_and_one_process(tmp_path, kind):
    (tmp_path / "text.txt").write_text("\n".join(tiny.sentences(200)), "utf-8")
    expected = run_ranks(4, leg, tmp_path, 4, 0, kind)[0]
    for processes, stop in ((4, 5), (1, 8), (6, 11), (2, 99)):
        found = run_ranks(processes, leg, tmp_path, processes, stop, kind)[0]
    assert tiny.relative_gap(found, expected, tiny.weights(tiny.model(vocab_size=300))) < 1e-3


def test_another_k_keeps_the_global_weights_and_outer_momentum_and_says_what_it_reset(tmp_path, capsys):
    kept = {}
    first = tiny.trainer(tmp_path, save_strategy="steps", save_steps=4)
    first.add_callback(
        tiny.At("on_save", lambda **_: kept.update(velocity=[v.clone() for v in first.muloco.run.outer.velocity]), [4])
    )
    first.train()
    stored = list(AutoModelForCausalLM.from_pretrained(tmp_path / "checkpoint-4").parameters())

    def check(**_):
        torch.testing.assert_close(second.muloco.run.outer.velocity, kept.pop("velocity"), rtol=0, atol=0)
        for worker in second.muloco.run.workers.all:
            torch.testing.assert_close(worker.weights, stored, rtol=0, atol=0)
            assert not worker.state

    second = tiny.trainer(tmp_path, num_workers=3, log_level="passive", callbacks=[tiny.At("on_train_begin", check)])
    assert second.train(tmp_path / "checkpoint-4").global_step == 7
    assert not kept
    assert "num_workers changes from 2 to 3" in (out := capsys.readouterr().out) and "inner optimizer state" in out


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("saved")
    tiny.trained(folder, save_strategy="steps", save_steps=4)
    return folder / "checkpoint-4"


def test_from_pretrained_gives_the_global_weights_of_a_mid_round_checkpoint(saved, tmp_path):
    synced = {}
    tiny.trained(
        tmp_path, callbacks=[tiny.At("on_step_end", lambda model, **_: synced.update(tiny.weights(model)), [3])]
    )
    assert tiny.same(tiny.weights(AutoModelForCausalLM.from_pretrained(saved)), synced)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"method": "diloco"}, "method was 'muloco' and is now 'diloco'"),
        ({"sync_delay": 1}, "sync_delay was 0 and is now 1"),
        ({"compression": "bf16"}, "compression was 'none'"),
        ({"gradient_accumulation_steps": 2}, "global batch .* was 4 and is now 8"),
        ({"net": tiny.model(intermediate_size=40)}, r"gate_proj.weight was '\[37, 24\]'"),
        ({"net": tiny.model(rms_norm_eps=0.1)}, "rms_norm_eps was 1e-06"),
        ({"data": tiny.examples(50)}, "dataset was '256 examples'.*ignore_data_skip"),
        ({"data_seed": 7}, "data_seed was 42"),
    ],
)
def test_an_incompatible_change_is_refused_by_name(saved, tmp_path, change, message):
    with pytest.raises(CheckpointError, match=message):
        tiny.trained(tmp_path, saved, **change)


def test_a_new_rate_applies_from_the_first_resumed_step_and_is_announced(saved, tmp_path, capsys):
    run = tiny.trainer(tmp_path, learning_rate=0.5, lr_scheduler_type="constant", logging_steps=1, log_level="passive")
    run.train(saved)
    assert [entry["learning_rate"] for entry in run.state.log_history if entry["step"] == 5] == [0.5]
    assert "learning_rate changes from 0.01 to 0.5" in capsys.readouterr().out


def keep_the_best(rank, folder):
    settings = {"eval_strategy": "steps", "eval_steps": 3, "save_steps": 3, "max_steps": 13, "learning_rate": 0.2}
    settings |= {
        "save_strategy": "steps",
        "load_best_model_at_end": True,
        "save_total_limit": 2,
        "eval_data": tiny.examples(9, seed=7),
    }
    with pytest.raises(tiny.Interrupted):
        tiny.trained(folder, callbacks=[tiny.interrupt_at(11)], **settings)
    run = tiny.trainer(folder, **settings)
    run.train(True)
    losses = {entry["step"]: entry["eval_loss"] for entry in run.state.log_history if "eval_loss" in entry}
    return losses, run.evaluate()["eval_loss"]


@pytest.mark.parametrize("processes", [1, 4])
def test_the_best_model_survives_pruning_and_a_resume_and_is_loaded_at_the_end(tmp_path, processes):
    losses, final = run_ranks(processes, keep_the_best, tmp_path)[-1]
    best = min(losses, key=losses.get)
    assert best < 10 and final == losses[best]
    assert {path.name for path in tmp_path.iterdir()} == {f"checkpoint-{best}", "checkpoint-13"}


FIXTURE_SETTINGS = {
    "sync_interval": 4,
    "num_fragments": 2,
    "sync_delay": 1,
    "compression": "bf16",
    "error_feedback": True,
}
FIXTURE_SHAPE = {"hidden_size": 4, "intermediate_size": 5, "num_hidden_layers": 1, "head_dim": 2}


def fixture_rows():
    return [
        {key: torch.tensor(value) for key, value in row.items()}
        for row in json.loads((FIXTURE / "rows.json").read_text())
    ]


def test_the_stored_checkpoint_of_format_1_still_resumes(tmp_path):
    """It was written at step 4, by 2 workers of 2 shards, with an exchange in flight. `final` is how that run ended."""
    folder = shutil.copytree(FIXTURE / "checkpoint-4", tmp_path / "checkpoint-4")
    rows = fixture_rows()
    found = tiny.trained(
        tmp_path, True, net=tiny.model(**FIXTURE_SHAPE), data=rows, gradient_accumulation_steps=2, **FIXTURE_SETTINGS
    )
    start, final = (AutoModelForCausalLM.from_pretrained(path) for path in (folder, FIXTURE / "final"))
    assert tiny.relative_gap(found, tiny.weights(final), tiny.weights(start)) < 5e-3
    assert reference.batch_loss(final, rows) < reference.batch_loss(start, rows)


def test_the_stored_checkpoint_of_format_2_gives_its_final_model_and_goes_on_as_the_longer_run(tmp_path):
    """It was written after the closing step of a run of 4 steps, with an exchange in flight before that."""
    folder = shutil.copytree(FIXTURE.with_name("format-2") / "checkpoint-4", tmp_path / "checkpoint-4")
    rows = fixture_rows()
    settings = FIXTURE_SETTINGS | {"data": rows, "lr_scheduler_type": "constant"}
    stored, start = tiny.load_weights(folder), tiny.weights(tiny.model(**FIXTURE_SHAPE))
    for steps, expected in ((4, stored), (7, tiny.load_weights(FIXTURE.with_name("format-2") / "final"))):
        found = tiny.trained(tmp_path, True, net=tiny.model(1, **FIXTURE_SHAPE), max_steps=steps, **settings)
        assert tiny.relative_gap(found, expected, start) < 5e-3


def test_a_stream_that_format_1_split_by_files_goes_on_by_files(tmp_path):
    """Its checkpoints do not say how the stream was read."""

    def stream():
        return datasets.Dataset.from_list(tiny.examples(64)).to_iterable_dataset(4)

    with mock.patch.object(streams, "is_worth_splitting", return_value=True):
        expected = tiny.trained(tmp_path, data=stream(), save_strategy="steps", save_steps=4)
    manifest = Manifest.read(folder := tmp_path / "checkpoint-4")
    for added in ("reading", "evaluation", "frozen", "weights_step", "closed", "pretrained"):
        del manifest.run[added]
    manifest.write(folder)
    assert tiny.same(tiny.trained(tmp_path, folder, data=stream()), expected)
    assert not tiny.same(tiny.trained(tmp_path, data=stream()), expected)


@pytest.mark.parametrize("exchange", [{}, {"num_fragments": 3}, {"sync_delay": 1, "compression": "rotated"}])
@pytest.mark.parametrize("saved_at", [3, 4])
@pytest.mark.slow
def test_a_resume_with_another_interval_equals_a_run_that_was_planned_so(tmp_path, exchange, saved_at):
    settings = {"max_steps": 20, "save_strategy": "steps", "save_steps": 1, "lr_scheduler_type": "constant", **exchange}
    planned = tiny.trained(tmp_path / "planned", outer_schedule={saved_at: {"sync_interval": 6}}, **settings)
    tiny.trained(tmp_path / "run", **settings | {"max_steps": saved_at})
    # The same script resumes twice.
    tiny.trained(tmp_path / "run", True, **settings | {"sync_interval": 6, "max_steps": 11})
    assert tiny.same(tiny.trained(tmp_path / "run", True, sync_interval=6, **settings), planned)
