"""Private steps on the device, against their definition on the CPU."""

import pytest
import torch
from scipy import stats

from tests import tiny, zoo
from tests.gpu.device import DEVICE

pytest.importorskip("opacus")
from hf_muloco.privacy import gradients
from tests.privacy import runs

MODELS = {"LoRA": lambda: runs.with_lora(zoo.model("llama")), "all weights": lambda: zoo.model("gpt2")}


@pytest.mark.parametrize("bf16", [False, True])
@pytest.mark.parametrize("name", MODELS)
def test_a_private_step_bounds_each_example_of_a_batch(note, tmp_path, name, bf16):
    settings = {"max_steps": 2, "per_device_train_batch_size": 20, "dp_max_grad_norm": 0.01, "bf16": bf16}
    run = runs.trainer(tmp_path, net := MODELS[name](), use_cpu=DEVICE.type == "cpu", **runs.PLAIN_SGD | settings)
    sizes = []
    net.register_forward_pre_hook(lambda _, args, given: sizes.append(len(given["labels"])), with_kwargs=True)
    with runs.watching(noise=False) as samples:
        run.train()
    expected = runs.by_definition(MODELS[name](), runs.rows(), samples, 0.01, 20)
    gap = tiny.relative_gap(runs.trained(net), expected, runs.trained(MODELS[name]()))
    note(f"off by {gap:.1e} of the way, in batches of up to {max(sizes)}")
    assert net.device.type == DEVICE.type and gap < (0.05 if bf16 else 2e-3) and max(sizes) > 2


def test_the_noise_is_normal_and_no_seed_repeats_it(note):
    drawn = []
    for _ in range(2):
        torch.manual_seed(0)
        drawn.append(gradients.fill_with_secret_noise(torch.empty(2**18, device=DEVICE)).cpu())
    correlation = float(torch.stack(drawn).corrcoef()[0, 1])
    note(f"two draws correlate by {correlation:.1e}")
    assert abs(correlation) < 0.02 and all(stats.kstest(each, "norm").pvalue > 1e-9 for each in drawn)
