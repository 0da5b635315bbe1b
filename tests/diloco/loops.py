"""A small module, a plain loop around `DiLoCo`, and the same training written out without it."""

import copy

import torch
from torch import nn

from hf_muloco import DiLoCoConfig
from hf_muloco.compression import Compressor
from tests import reference

RATES = {"outer_learning_rate": 0.8, "outer_momentum": 0.7}
STEPS = 11


def net(seed=0):
    torch.manual_seed(seed)
    return nn.Sequential(nn.Linear(20, 33), nn.Tanh(), nn.Linear(33, 17), nn.Tanh(), nn.Linear(17, 3))


def inner(model):
    """With state, and linear in the gradient, so that rounding errors stay small."""
    return torch.optim.SGD(model.parameters(), lr=0.05, momentum=0.5)


def config(**settings):
    return DiLoCoConfig(**{"sync_interval": 4} | RATES | settings)


def inner_step(model, optimizer, worker, step, share=slice(None)):
    batch = torch.randn(8, 23, generator=torch.Generator().manual_seed(1000 * worker + step))[share]
    nn.functional.mse_loss(model(batch[:, :20]), batch[:, 20:]).backward()
    optimizer.step()
    optimizer.zero_grad()


def train(diloco, model, optimizer, until=STEPS, share=slice(None)):
    """Returns the outer steps that were taken."""
    taken = []
    while diloco.global_step < until:
        for worker in diloco.workers_in_turn():
            inner_step(model, optimizer, worker, diloco.global_step, share)
        taken += diloco.step(samples=8)
    return taken


class Workers:
    """Separate copies of the module, each with an optimizer."""

    def __init__(self, count):
        self.models = [copy.deepcopy(net()) for _ in range(count)]
        self.optimizers = list(map(inner, self.models))
        self.weights = [dict(model.named_parameters()) for model in self.models]

    def step(self, step):
        for worker, (model, optimizer) in enumerate(zip(self.models, self.optimizers, strict=True)):
            inner_step(model, optimizer, worker, step - 1)


def expected(count, **outer_settings):
    workers = Workers(count)
    outer = reference.Outer(workers.weights, 4, *RATES.values(), **outer_settings)
    for step in range(1, STEPS + 1):
        workers.step(step)
        outer.step(step)
    outer.close(STEPS)
    return outer.weights


def expected_with(make_optimizer, ends, count=2, before_step=lambda optimizer, step: None):
    """With a PyTorch optimizer as the outer one, whose steps follow the inner steps in `ends`."""
    workers = Workers(count)
    weights = {name: tensor.detach().clone() for name, tensor in workers.weights[0].items()}
    optimizer = make_optimizer(list(weights.values()))
    for step in range(1, ends[-1] + 1):
        workers.step(step)
        if step in ends:
            for name, tensor in weights.items():
                tensor.grad = sum(tensor - own[name].detach() for own in workers.weights) / count
            before_step(optimizer, step)
            optimizer.step()
            for model in workers.models:
                model.load_state_dict(weights)
    return weights


class Signs(Compressor):
    """Each row's signs, a byte each, after its mean magnitude."""

    def payload_size(self, shape):
        return shape[0] * (4 + shape[1])

    def encode(self, matrix):
        scales = matrix.abs().mean(1).view(torch.uint8)
        return torch.cat([scales, matrix.sign_().to(torch.int8).view(torch.uint8).flatten()])

    def decode(self, payload, shape):
        scales, signs = payload.split([4 * shape[0], shape[0] * shape[1]])
        return scales.view(torch.float32)[:, None] * signs.view(torch.int8).view(shape)


def signs(tensor):
    return tensor if tensor.ndim < 2 else tensor.sign() * tensor.abs().mean(1, keepdim=True)
