"""How often shards reduce their gradient."""

import pytest
import torch
from torch.distributed.fsdp._fully_shard import _fsdp_param_group

from hf_muloco.trainer import placement
from tests import tiny
from tests.ranks import run_ranks


def reductions_and_weights(rank, folder):
    calls, reduce, found = [], _fsdp_param_group.foreach_reduce, {}
    _fsdp_param_group.foreach_reduce = lambda *given, **named: calls.append(1) or reduce(*given, **named)
    for name, wanted, share in [("each", False, 1), ("once", True, 0), ("small", None, 1), ("large", None, 0)]:
        placement.SMALL_GRADIENT = share
        calls.clear()
        # The epoch ends with a step of two micro-batches.
        settings = {"num_workers": 1, "max_steps": 3, "gradient_accumulation_steps": 3, "reduce_once_per_step": wanted}
        trainer = tiny.trainer(folder, data=tiny.examples(32), **settings)
        trainer.train()
        found[name] = len(calls), tiny.weights(trainer.model)
    return found


def test_shards_reduce_once_a_step_if_told_to_or_if_the_gradient_is_small_and_take_the_same_steps(tmp_path):
    found = run_ranks(2, reductions_and_weights, tmp_path)[0]
    # Two blocks, the embedding and the head.
    assert {name: count / 4 for name, (count, _) in found.items()} == {"each": 8, "once": 3, "small": 3, "large": 8}
    assert tiny.relative_gap(found["once"][1], found["each"][1], tiny.weights(tiny.model())) < 1e-3


def train_after_an_interruption(rank, folder):
    found = []
    for once, bf16 in [(False, False), (True, False), (False, True), (True, True)]:
        settings = {"num_workers": 1, "max_steps": 2, "gradient_accumulation_steps": 3, "reduce_once_per_step": once}
        trainer = tiny.trainer(folder, data=tiny.examples(32), bf16=bf16, logging_steps=1, **settings)

        def interrupt(**_):
            raise KeyboardInterrupt

        trainer.add_callback(stop := tiny.At("on_substep_end", interrupt, [0]))
        with pytest.raises(KeyboardInterrupt):
            trainer.train()
        trainer.remove_callback(stop)
        trainer.train()
        found.append(trainer.state.log_history[0]["grad_norm"])
    return found


def test_what_an_interrupted_step_had_accumulated_is_not_in_the_next_trainings_gradient(tmp_path):
    each, once, each_in_bf16, once_in_bf16 = run_ranks(2, train_after_an_interruption, tmp_path)[0]
    assert once == pytest.approx(each, rel=1e-4) and once_in_bf16 == pytest.approx(each_in_bf16, rel=1e-2)


class Rare(torch.nn.Module):
    """A layer with a bias that only the first rank uses, and one that no rank does."""

    def __init__(self, layer, is_used):
        super().__init__()
        self.layer, self.is_used = layer, is_used
        self.rare, self.never = (torch.nn.Parameter(torch.ones(tiny.SHAPE["hidden_size"])) for _ in range(2))

    def forward(self, hidden):
        return self.layer(hidden) + self.rare if self.is_used else self.layer(hidden)


def train_with_unused_parameters(rank, folder):
    found = []
    for once, bf16 in [(False, False), (True, False), (False, True), (True, True)]:
        net = tiny.model()
        block = net.model.layers[0]
        block.mlp = Rare(block.mlp, is_used=rank == 0)
        settings = {"num_workers": 1, "max_steps": 2, "gradient_accumulation_steps": 2, "reduce_once_per_step": once}
        tiny.trainer(folder, net, bf16=bf16, **settings).train()
        found.append([tiny.full(block.mlp.rare), tiny.full(block.mlp.never)])
    return found


def test_a_parameter_that_one_shard_uses_is_trained_and_one_that_none_uses_is_not(tmp_path):
    found = run_ranks(2, train_with_unused_parameters, tmp_path)[0]
    assert all(rare.ne(1).all() and never.eq(1).all() for rare, never in found)
    torch.testing.assert_close(found[1][0], found[0][0])


def trained_with_replicas(rank, folder):
    settings = {"per_device_train_batch_size": 1, "gradient_accumulation_steps": 2, "reduce_once_per_step": False}
    return tiny.trained(folder, num_workers=1, num_replicas=2, **settings)


@pytest.mark.slow
def test_replicas_whose_shards_reduce_every_micro_batch_take_the_steps_of_one_process(tmp_path):
    found, *_ = run_ranks(4, trained_with_replicas, tmp_path / "ranks")
    assert tiny.relative_gap(found, tiny.trained(tmp_path, num_workers=1, per_device_train_batch_size=8)) < 1e-3
