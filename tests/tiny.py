"""A tiny model, tiny data and a trainer for them."""

import random

import torch
from torch.distributed.tensor import DTensor
from transformers import TrainerCallback

from hf_muloco.modeling.config import MuLoCoGemmaConfig
from hf_muloco.modeling.model import MuLoCoGemmaForCausalLM
from hf_muloco.trainer.arguments import MuLoCoTrainingArguments
from hf_muloco.trainer.trainer import MuLoCoTrainer

# Odd, so that shards are uneven.
VOCABULARY, LENGTH = 67, 12
SHAPE = {
    "vocab_size": VOCABULARY,
    "hidden_size": 24,
    "intermediate_size": 37,
    "num_hidden_layers": 2,
    "num_attention_heads": 2,
    "head_dim": 8,
    "max_position_embeddings": 64,
}
DEFAULTS = {
    "num_workers": 2,
    "sync_interval": 3,
    "max_steps": 7,
    "per_device_train_batch_size": 2,
    "learning_rate": 0.01,
    "weight_decay": 0.1,
    "outer_learning_rate": 0.8,
    "outer_momentum": 0.7,
    "train_sampling_strategy": "sequential",
    "save_strategy": "no",
    "disable_tqdm": True,
    "log_level": "error",
    "ddp_timeout": 60,
}


def model(seed=0, **changes):
    torch.manual_seed(seed)
    return MuLoCoGemmaForCausalLM(MuLoCoGemmaConfig(**SHAPE | changes))


def examples(count=256, seed=1):
    """Sequences with very different numbers of targets."""
    generator = torch.Generator().manual_seed(seed)
    rows = []
    for _ in range(count):
        ids = torch.randint(VOCABULARY, (LENGTH,), generator=generator)
        labels = ids.clone()
        labels[: int(torch.randint(LENGTH - 1, (), generator=generator))] = -100
        rows.append({"input_ids": ids, "labels": labels})
    return rows


class Stream(torch.utils.data.IterableDataset):
    def __init__(self, rows):
        self.rows = rows

    def __iter__(self):
        return iter(self.rows)


def sentences(count, seed=0):
    """Numbered documents of very different lengths."""
    draw = random.Random(seed)
    words = ["slow", "links", "carry", "few", "bytes", "between", "distant", "workers", "café"]
    return [f"#{n}# " + " ".join(draw.choices(words, k=draw.randint(1, 30))) for n in range(count)]


def trainer(folder, net=None, data=None, callbacks=None, eval_data=None, extras=None, **settings):
    args = MuLoCoTrainingArguments(str(folder), **DEFAULTS | settings)
    data = examples() if data is None else data
    net = model() if net is None else net
    return MuLoCoTrainer(net, args, train_dataset=data, eval_dataset=eval_data, callbacks=callbacks, **extras or {})


def full(tensor):
    return (tensor.full_tensor() if isinstance(tensor, DTensor) else tensor).detach().clone()


def weights(net):
    return {name: full(tensor) for name, tensor in net.state_dict().items()}


def load_weights(folder):
    return weights(MuLoCoGemmaForCausalLM.from_pretrained(folder))


def trained(folder, resume=None, **settings):
    run = trainer(folder, **settings)
    run.train(resume)
    return weights(run.model)


def same(first, second):
    return first.keys() == second.keys() and all(torch.equal(first[name], second[name]) for name in first)


def relative_gap(found, expected, start=None):
    """The distance between two results, as a share of the distance travelled."""
    start = weights(model()) if start is None else start
    gap = sum((found[name] - expected[name]).square().sum() for name in expected)
    return float((gap / sum((start[name] - expected[name]).square().sum() for name in expected)).sqrt())


class At(TrainerCallback):
    """Calls `action(state=, control=, model=, ...)` at `event`, in the given steps or in all."""

    def __init__(self, event, action, steps=None):
        def hook(args, state, control, **more):
            step = state.global_step + (event in ("on_step_begin", "on_pre_optimizer_step", "on_optimizer_step"))
            if steps is None or step in steps:
                action(state=state, control=control, **more)

        setattr(self, event, hook)


class Interrupted(Exception):
    pass


def interrupt_at(step):
    def action(**_):
        raise Interrupted

    return At("on_step_begin", action, [step])
