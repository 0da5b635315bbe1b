"""Launches in which the ranks would not find each other."""

import os
from pathlib import Path
from unittest import mock

import pytest
import torch
from accelerate.commands.launch import _validate_launch_command, launch_command_parser
from accelerate.utils import DistributedType, prepare_multi_gpu_env

from hf_muloco.trainer.arguments import MuLoCoTrainingArguments
from tests import tiny
from tests.ranks import run_ranks


def with_one(kind):
    found = {"current_accelerator": lambda *_, **__: torch.device(kind), "is_available": lambda: True}
    return mock.patch.multiple(torch.accelerator, **found, device_count=lambda: 1)


def train_beside(rank, folder, kind, settings):
    os.environ["TORCHELASTIC_RUN_ID"] = "test"
    with with_one(kind):
        args = MuLoCoTrainingArguments(folder, **settings)
    assert (args.world_size, args.device.type) == (2, "cpu")
    return tiny.trained(folder)


@pytest.mark.parametrize(("kind", "settings"), [("mps", {}), ("cuda", {"use_cpu": True})])
def test_ranks_beside_a_gpu_that_they_cannot_share_train_together_on_the_cpu(tmp_path, kind, settings):
    assert tiny.same(run_ranks(2, train_beside, tmp_path, kind, settings)[1], tiny.trained(tmp_path))


def test_more_ranks_than_gpus_are_refused_before_they_wait_for_each_other():
    launch = {"WORLD_SIZE": "4", "LOCAL_WORLD_SIZE": "4", "MASTER_ADDR": "127.0.0.1", "TORCHELASTIC_RUN_ID": "test"}
    with mock.patch.dict(os.environ, launch), with_one("cuda"), pytest.raises(ValueError, match=r"1 GPU.*use_cpu"):
        MuLoCoTrainingArguments("out")


def start_without_a_group(rank, variable):
    os.environ[variable] = "2"
    # As on a device for which Accelerate has no back end.
    alone = mock.patch("accelerate.state.PartialState._prepare_backend", return_value=(None, DistributedType.NO))
    with alone, pytest.raises(ValueError, match="2 processes were launched, but this one sees 1"):
        MuLoCoTrainingArguments("out")


@pytest.mark.parametrize("variable", ["WORLD_SIZE", "OMPI_COMM_WORLD_SIZE"])
def test_a_rank_that_does_not_see_the_others_is_refused(variable):
    run_ranks(1, start_without_a_group, variable)


def test_the_cpu_launch_configuration_hides_the_gpus():
    config = Path(__file__).parents[2] / "recipes" / "accelerate" / "cpu.yaml"
    options = _validate_launch_command(launch_command_parser().parse_args(["--config_file", str(config), "train.py"]))[
        0
    ]
    with mock.patch("accelerate.utils.launch.get_torch_accelerator_backend", return_value=("cuda", torch.cuda)):
        assert prepare_multi_gpu_env(options)["CUDA_VISIBLE_DEVICES"] == "-1"
