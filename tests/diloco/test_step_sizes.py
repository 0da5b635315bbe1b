"""How far steps can move the weights, against how far real optimizers move them."""

import pytest
import torch

from hf_muloco import DiLoCo, DiLoCoConfig, Muon, OpenRun
from hf_muloco.method.inner_optimizer import StepSizes
from tests.diloco import loops

OPTIMIZERS = {
    "AdamW": lambda weights: torch.optim.AdamW(weights, 0.01, weight_decay=0),
    "RMSprop": lambda weights: torch.optim.RMSprop(weights, 0.01),
    "ours": lambda weights: Muon(weights, 0.01),
    "torch's Muon": lambda weights: torch.optim.Muon(weights, 0.01, 0, adjust_lr_fn="match_rms_adamw"),
}


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_no_step_goes_beyond_the_most_and_a_first_reward_comes_near_it(name):
    weights, direction = torch.nn.Parameter(torch.zeros(24, 8)), torch.randn(24, 8)
    optimizer = OPTIMIZERS[name]([weights])
    sizes, shares = StepSizes(optimizer, [[weights]]), []
    for size in [0.0] * (3000 if name == "AdamW" else 5) + [1.0] * 30:
        before, weights.grad = weights.detach().clone(), size * direction
        optimizer.step()
        shares.append(float((weights.detach() - before).norm()) / sizes.of_last_step()[0].most)
    assert 0.6 < max(shares) <= 1.001


def test_the_rate_of_sgd_limits_nothing():
    weights = torch.nn.Parameter(torch.zeros(3))
    assert StepSizes(torch.optim.SGD([weights], 0.1), [[weights]]).of_last_step() is None


def test_a_first_reward_after_rounds_of_weight_decay_alone_does_not_pause_the_run(tmp_path):
    optimizer = torch.optim.AdamW((model := loops.net()).parameters(), 3e-3)
    with DiLoCo(model, optimizer, DiLoCoConfig(run_store=str(tmp_path), sync_interval=4, max_steps=48)) as diloco:
        while not diloco.is_finished:
            loss = (diloco.global_step >= 28) * (model(torch.randn(8, 20)) - 3).square().mean()
            loss.backward()
            optimizer.step()
            optimizer.zero_grad()
            diloco.step(8, loss=loss)
    status = OpenRun(tmp_path).status()
    assert (status["state"], status["left_out"]) == ("finished", [])
