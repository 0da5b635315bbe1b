"""Defaults, and bad settings refused before training."""

import pytest
import torch
from accelerate import ParallelismConfig
from transformers import TrainingArguments

from hf_muloco import MuLoCoTrainer, MuLoCoTrainingArguments
from hf_muloco.data import train_tokenizer
from tests import tiny
from tests.ranks import try_ranks


@pytest.mark.parametrize(
    ("method", "workers", "expected"),
    [
        ("muloco", 1, (0.7, 0.6)),
        ("muloco", 7, (0.9, 0.8)),
        ("muloco", 64, (1.0, 0.9)),
        ("diloco", 1, (0.6, 0.8)),
        ("diloco", 8, (0.9, 0.9)),
    ],
)
def test_outer_defaults_are_the_papers_for_the_nearest_k(method, workers, expected):
    args = MuLoCoTrainingArguments("out", method=method, num_workers=workers)
    assert (args.outer_learning_rate, args.outer_momentum) == expected
    assert MuLoCoTrainingArguments("out", method=method, outer_momentum=0.0).outer_momentum == 0


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"method": "sgd"}, "muloco, diloco, muon, adamw"),
        ({"num_workers": 0}, "num_workers=0"),
        ({"deepspeed": "config.json"}, "DeepSpeed"),
        ({"fp16": True}, "use bf16"),
        ({"optim": "adafactor"}, "`method` chooses"),
        ({"auto_find_batch_size": True}, "different batch sizes"),
        ({"accelerator_config": {"dispatch_batches": True}}, "dispatch_batches"),
        ({"num_fragments": 4}, "Use 1, 2, 3, 5, 6, 10, 15 or 30"),
        ({"num_fragments": 3, "sync_delay": 10}, "from 0 to 9"),
        ({"compression": "linear", "compression_bits": 3}, "2, 4 or 8"),
        ({"compression": "zip"}, "none, bf16, linear"),
        ({"compression": "topk", "topk_fraction": 0}, "above 0"),
        ({"method": "adamw", "compression": "bf16"}, "has none"),
        ({"outer_momentum": 1.0}, "outer_momentum=1.0"),
        ({"learning_rate": float("nan")}, "learning_rate=nan"),
        ({"muon_coefficients": [[1, 2]]}, "triples"),
    ],
)
def test_bad_settings_are_refused_with_the_way_out(settings, message):
    with pytest.raises(ValueError, match=message):
        MuLoCoTrainingArguments("out", **settings)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"sync_interval": 60, "num_fragments": 30}, "from 1 to 29"),
        ({"num_replicas": 2}, "num_replicas=2 does not divide"),
        ({"parallelism_config": ParallelismConfig(tp_size=2)}, "tensor, context or sequence"),
        ({"extras": {"optimizer_cls_and_kwargs": (torch.optim.SGD, {})}}, "`method` chooses"),
    ],
)
def test_what_does_not_fit_the_model_or_the_layout_is_refused(tmp_path, settings, message):
    with pytest.raises(ValueError, match=message):
        tiny.trainer(tmp_path, **settings)


def test_a_tokenizer_larger_than_the_vocabulary_is_refused(tmp_path):
    with pytest.raises(ValueError, match="260 tokens, more than the model's vocab_size=67"):
        tiny.trainer(tmp_path, extras={"processing_class": train_tokenizer(tiny.sentences(20), 260)})


def test_stock_arguments_are_refused(tmp_path):
    with pytest.raises(TypeError, match="must be MuLoCoTrainingArguments"):
        MuLoCoTrainer(tiny.model(), TrainingArguments(tmp_path))


def start_badly(rank, folder, mistake):
    odd = rank == 1
    tiny.trained(
        folder,
        **{
            "workers": {"num_workers": 3},
            "setting": {"sync_interval": 4 if odd else 3},
            "shape": {"net": tiny.model(intermediate_size=38 if odd else 37)},
            "data": {"data": tiny.examples(99 if odd else 100)},
        }[mistake],
    )


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        ("workers", "num_workers=3 does not divide the 2 processes. Use 1 or 2 workers"),
        ("setting", "sync_interval is 3 on rank 0 but 4 on rank 1"),
        ("shape", "gate_proj.weight is '[37, 24]' on rank 0 but '[38, 24]' on rank 1"),
        ("data", "'100 examples' on rank 0 but '99 examples' on rank 1"),
    ],
)
def test_every_rank_refuses_a_bad_start(tmp_path, mistake, message):
    for failure in try_ranks(2, start_badly, tmp_path, mistake, timeout=60):
        assert message in failure.message
