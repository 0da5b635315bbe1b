"""Small runs with a privacy budget, and ways to see what they drew."""

import contextlib
from unittest import mock

import peft
import torch
from opacus.accountants import PRVAccountant
from torch.nn.utils.rnn import pad_sequence

from hf_muloco.privacy import gradients
from tests import tiny, zoo

#: One worker whose steps are those of plain SGD, so that its weights show its gradients.
PLAIN_SGD = {
    "num_workers": 1,
    "method": "adamw",
    "outer_learning_rate": None,
    "outer_momentum": None,
    "max_grad_norm": 0,
    "lr_scheduler_type": "constant",
    "extras": {"optimizer_cls_and_kwargs": (torch.optim.SGD, {"lr": 1.0, "weight_decay": 0.0})},
    "weight_decay": 0.0,
    "learning_rate": 1.0,
}


def rows(count=40, seed=0):
    """Of different lengths, and with different numbers of targets."""
    generator, made = torch.Generator().manual_seed(seed), []
    for number in range(count):
        ids = torch.randint(3, zoo.VOCABULARY, (4 + number % 7,), generator=generator)
        made.append(
            {"input_ids": ids, "labels": torch.cat([torch.full([1 + number % 3], -100), ids[1 + number % 3 :]])}
        )
    return made


def padded(examples):
    fill = {"input_ids": 0, "labels": -100}
    batch = {name: pad_sequence([row[name] for row in examples], True, value) for name, value in fill.items()}
    return batch | {"attention_mask": (batch["input_ids"] > 0).long()}


def with_lora(net):
    torch.manual_seed(0)
    # By default half of the adapter starts at zero, and the other half would have no gradient.
    config = peft.LoraConfig("CAUSAL_LM", r=2, lora_alpha=1, target_modules="all-linear", init_lora_weights=False)
    return peft.get_peft_model(net, config)


def trainer(folder, net, data=None, collate=padded, extras=None, **settings):
    given = {"dp_epsilon": 8, "per_device_train_batch_size": 4, "logging_steps": 1} | settings
    extras = {"data_collator": collate} | (extras or {})
    return tiny.trainer(folder, net, rows() if data is None else data, extras=extras, **given)


@contextlib.contextmanager
def watching(noise=True):
    """Gives the list of the samples that are drawn. Without `noise`, that is zero."""
    drawn, draw = [], gradients.poisson_sample

    def sample(*arguments):
        drawn.append(draw(*arguments))
        return drawn[-1]

    fill = gradients.fill_with_secret_noise if noise else torch.zero_
    with mock.patch.multiple(gradients, poisson_sample=sample, fill_with_secret_noise=fill):
        yield drawn


def trained(net):
    return {
        name: parameter.detach().cpu().clone() for name, parameter in net.named_parameters() if parameter.requires_grad
    }


def by_definition(net, data, samples, bound, expected, collate=padded):
    """The trained weights after a step of SGD for each sample, from one example's gradient at a time."""
    parameters = [parameter for parameter in net.parameters() if parameter.requires_grad]
    for sample in samples:
        total = [torch.zeros_like(parameter) for parameter in parameters]
        for index in sample:
            own = torch.autograd.grad(net(**collate([data[index]]))["loss"], parameters, materialize_grads=True)
            norm = sum(gradient.double().square().sum() for gradient in own).sqrt()
            if norm.isfinite():
                total = [
                    so_far + gradient * min(1.0, bound / norm) for so_far, gradient in zip(total, own, strict=True)
                ]
        for parameter, gradient in zip(parameters, total, strict=True):
            parameter.data -= gradient / expected
    return trained(net)


def epsilon_by_opacus(noise_multiplier, sample_rate, steps, delta):
    accountant = PRVAccountant()
    for _ in range(steps):
        accountant.step(noise_multiplier=noise_multiplier, sample_rate=sample_rate)
    return accountant.get_epsilon(delta)
