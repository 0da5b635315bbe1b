"""The runs whose stores and checkpoints are kept here. Each works in the current folder, through public names only."""

import datasets
import torch
from transformers import AutoTokenizer

from hf_muloco import DiLoCo, DiLoCoConfig
from hf_muloco.data import Corpus, TokenStream, open_source
from tests import tiny

SMALL = {"num_hidden_layers": 1, "hidden_size": 8, "intermediate_size": 12, "head_dim": 4}
PATIENT = {"run_store": "store", "straggler_patience": 1e6}


def rows(count, shift=0):
    tokens = [((torch.arange(8) * (row + 1) + shift) % tiny.VOCABULARY).tolist() for row in range(count)]
    return [{"input_ids": ids, "labels": ids} for ids in tokens]


def train(folder, stop_at, resume=None, vocabulary=tiny.VOCABULARY, **settings):
    stop = tiny.At("on_step_end", lambda control, **_: setattr(control, "should_training_stop", True), [stop_at])
    run = tiny.trainer(folder, net=tiny.model(**SMALL, vocab_size=vocabulary), callbacks=[stop], **settings)
    run.train(resume)
    return tiny.weights(run.model)


def plain_loop(stop_at=None):
    torch.manual_seed(0)
    model = torch.nn.Linear(6, 3)
    optimizer = torch.optim.SGD(model.parameters(), lr=0.1)
    schedule = {2: {"sync_interval": 3, "outer_momentum": 0.5}}
    config = DiLoCoConfig(**PATIENT, worker_name="a", sync_interval=2, max_steps=11, outer_schedule=schedule)
    with DiLoCo(model, optimizer, config) as diloco:
        while not diloco.is_finished and diloco.global_step != stop_at:
            model(torch.arange(6.0).roll(diloco.global_step) / 6).square().mean().backward()
            optimizer.step()
            optimizer.zero_grad()
            diloco.step()
    return tiny.weights(model)


def site(name="north", stop_at=None):
    data = rows(30, shift=len(name))
    own = {"own_data": True, "worker_weight": len(name) / 4, "compression": "rotated", "max_steps": 12}
    return train(name, stop_at, data=data, worker_name=name, **PATIENT, **own)


def member(name="a", stop_at=None, store="store"):
    settings = PATIENT | {"run_store": store, "compression": "linear", "max_steps": 18}
    return train(f"{store}-{name}", stop_at, data=rows(64), worker_name=name, **settings)


def resumed(data, resume, **settings):
    schedule = {3: {"sync_interval": 2}}
    saving = {"save_strategy": "steps", "save_steps": 4, "max_steps": 9, "outer_schedule": schedule}
    return train("out", None, resume, data=data, compression="linear", error_feedback=True, **saving, **settings)


def on_files(resume=None):
    corpus = Corpus(open_source("text"), validation_fraction=0)
    stream = TokenStream(corpus, AutoTokenizer.from_pretrained("tokenizer"), 48, seed=3)
    return resumed(stream, resume, vocabulary=270)


def on_a_stream(resume=None):
    return resumed(datasets.Dataset.from_list(rows(90)).to_iterable_dataset(3).skip(2), resume)


def on_a_shuffled_stream(resume=None):
    return resumed(datasets.Dataset.from_list(rows(90)).to_iterable_dataset(3).shuffle(5, buffer_size=8), resume)
