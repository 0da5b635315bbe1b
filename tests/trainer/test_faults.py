"""Bad numbers, lost peers and signals."""

import math
import os
import signal
import time

import pytest
import torch

from hf_muloco.method.exchange import NonFiniteError
from hf_muloco.optim import local_shard
from tests import tiny
from tests.kill_runs import kill_runs
from tests.ranks import Ranks, run_ranks, try_ranks


def spoil_gradient(run, steps):
    """In one entry of one rank's shard."""

    def hook(parameter):
        if run.state.global_step + 1 in steps:
            local_shard(parameter.grad).view(-1)[0] = math.nan

    run.create_optimizer()
    run.model.model.embed_tokens.weight.register_post_accumulate_grad_hook(hook)


def shards(tensors):
    return [local_shard(tensor).clone() for tensor in tensors]


def skip_one_step(rank, folder):
    run, seen = tiny.trainer(folder, compression="linear", error_feedback=True, logging_steps=1), []

    def look(model, optimizer, **_):
        seen.append(shards([*model.parameters(), *(v for state in optimizer.state.values() for v in state.values())]))

    run.add_callback(tiny.At("on_step_end", look, [1, 2]))
    spoil_gradient(run, [2] if rank == 3 else [])
    run.train()
    unchanged = all(torch.equal(before, after) for before, after in zip(*seen, strict=True))
    return unchanged, run.state.log_history[-1].get("skipped_steps"), tiny.weights(run.model)


def test_a_non_finite_gradient_on_one_shard_skips_that_workers_step_and_no_others(tmp_path):
    results = run_ranks(4, skip_one_step, tmp_path)
    assert [result[:2] for result in results] == [(False, 1), (False, 1), (True, 1), (True, 1)]
    assert all(tensor.isfinite().all() for tensor in results[0][2].values())


def test_a_skipped_step_is_warned_about_and_its_loss_is_not_hidden(tmp_path, caplog):
    def loss(outputs, labels, num_items_in_batch):
        return outputs.logits.square().mean() * (math.nan if run.state.global_step == 1 else 1)

    run = tiny.trainer(tmp_path, extras={"compute_loss_func": loss}, logging_steps=1)
    run.train()
    assert [math.isnan(entry["loss"]) for entry in run.state.log_history[:3]] == [False, True, False]
    assert "Step 2: worker 1 has a non-finite gradient" in caplog.text


def spoil_weights(rank, folder, steps):
    def spoil(model, **_):
        if rank == 3:
            local_shard(model.lm_head.weight)[0, 0] = math.inf

    settings = {"save_strategy": "steps", "save_steps": 3, "max_nonfinite_steps": 2, "max_steps": 14}
    return tiny.trained(folder, callbacks=[tiny.At("on_step_begin", spoil, steps)], **settings)


def test_a_worker_with_broken_weights_restarts_and_the_run_stops_only_if_it_keeps_happening(tmp_path):
    results = run_ranks(4, spoil_weights, tmp_path / "twice", [1, 4, 10])
    assert all(tiny.same(result, results[0]) for result in results)
    assert all(tensor.isfinite().all() for tensor in results[0].values())
    for failure in try_ranks(4, spoil_weights, tmp_path / "always", [4, 7, 10]):
        assert failure.kind == "NonFiniteError"
        assert "worker 1 had a non-finite delta in 3 rounds" in failure.message and "checkpoint-9" in failure.message


def keep_spoiling_gradients(rank, folder):
    run = tiny.trainer(folder, max_nonfinite_steps=4, max_steps=30, save_strategy="steps", save_steps=3)
    spoil_gradient(run, range(4, 99) if rank == 1 else [])
    with pytest.raises(NonFiniteError, match=r"worker 1 had a non-finite gradient in 4 steps.*checkpoint-6"):
        run.train()
    return run.state.global_step


def test_lasting_bad_gradients_stop_every_worker_with_the_cause(tmp_path):
    assert run_ranks(2, keep_spoiling_gradients, tmp_path) == [9, 9]


def lose_rank_3(rank, folder, how, settings):
    def vanish(**_):
        if rank == 3:
            os.kill(os.getpid(), signal.SIGKILL) if how == "dies" else time.sleep(600)

    tiny.trained(folder, callbacks=[tiny.At("on_step_begin", vanish, [2])], ddp_timeout=8, **settings)


@pytest.mark.parametrize(
    ("how", "settings"), [("dies", {}), ("hangs", {"sync_delay": 1}), ("hangs", {"num_workers": 4})]
)
@pytest.mark.slow
def test_the_others_stop_and_say_that_a_peer_was_lost(tmp_path, how, settings):
    with Ranks(4, lose_rank_3, tmp_path, how, settings) as ranks:
        for failure in ranks.results(timeout=90, ranks=[0, 1, 2]):
            assert failure.kind == "PeerLostError" and "ddp_timeout=8" in failure.message


def stop_alone(rank, folder):
    stop = tiny.At("on_step_end", lambda control, **_: setattr(control, "should_training_stop", rank == 1), [4])
    tiny.trained(folder, callbacks=[stop])


def test_a_worker_that_stops_alone_is_not_averaged_into_another_step(tmp_path):
    assert all("out of step" in failure.message for failure in try_ranks(2, stop_alone, tmp_path))


def terminate(rank, folder, victim, settings):
    send = tiny.At("on_step_begin", lambda **_: rank == victim and os.kill(os.getpid(), signal.SIGTERM), [4])
    with pytest.raises(SystemExit, match="143"):
        tiny.trained(folder, callbacks=[send], max_steps=9, **settings)
    assert signal.getsignal(signal.SIGTERM) is signal.SIG_DFL
    return tiny.same(*(tiny.trained(folder, resume, max_steps=9, **settings) for resume in (True, None)))


@pytest.mark.parametrize(
    ("processes", "settings", "step"),
    [(1, {}, 4), (4, {}, 6), (2, {"sync_delay": 1}, 7), (2, {"method": "adamw", "num_workers": 1}, 4)],
)
@pytest.mark.slow
def test_sigterm_on_one_rank_saves_where_the_workers_next_meet_and_all_exit(tmp_path, processes, settings, step):
    assert all(run_ranks(processes, terminate, tmp_path, processes - 1, settings))
    assert [path.name for path in tmp_path.iterdir()] == [f"checkpoint-{step}"]


@pytest.mark.slow
def test_runs_killed_at_random_moments_end_with_the_unbroken_weights(tmp_path):
    assert [same for _, _, same in kill_runs(tmp_path, runs=2, seed=1)] == [True] * 2
