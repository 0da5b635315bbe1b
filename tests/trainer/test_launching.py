"""Launches in which the ranks would not find each other."""

import os
from pathlib import Path
from unittest import mock

import pytest
import torch
from accelerate.commands.launch import _validate_launch_command, launch_command_parser
from accelerate.utils import DistributedType, prepare_multi_gpu_env

from hf_muloco.cli.main import main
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


@pytest.fixture
def nvidia_smi(tmp_path, monkeypatch):
    """Puts a program of that name on the path, with the given output and exit status."""

    def install(output, status=0):
        (tmp_path / "nvidia-smi").write_text(f"#!/bin/sh\nprintf '{output}'\nexit {status}\n")
        (tmp_path / "nvidia-smi").chmod(0o755)
        monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
        monkeypatch.delenv("CUDA_VISIBLE_DEVICES")
        monkeypatch.setattr(torch.accelerator, "is_available", lambda: False)

    return install


@pytest.mark.parametrize(
    ("toolkit", "counted", "cause"),
    [("13.0", 2, r"built for CUDA 13.0, and the driver \(535.183.01\) is too old"), (None, 0, "built for CPUs only")],
)
def test_gpus_that_pytorch_cannot_use_are_refused_unless_the_cpu_is_asked_for(
    nvidia_smi, monkeypatch, capsys, tmp_path, toolkit, counted, cause
):
    nvidia_smi("535.183.01\\n535.183.01\\n")
    monkeypatch.setattr(torch.version, "cuda", toolkit)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: counted)
    with pytest.raises(ValueError, match=rf"2 GPU.*{cause}.*use_cpu"):
        MuLoCoTrainingArguments("out")
    tiny.model().save_pretrained(tmp_path / "model")
    assert main(["eval", str(tmp_path / "model")]) == 1 and "2 GPU" in capsys.readouterr().err
    assert MuLoCoTrainingArguments("out", use_cpu=True).device.type == "cpu"
    for variable, value in (("CUDA_VISIBLE_DEVICES", ""), ("ACCELERATE_USE_CPU", "true")):
        with mock.patch.dict(os.environ, {variable: value}):
            assert MuLoCoTrainingArguments("out").device.type == "cpu"


def test_a_machine_with_nvidias_tools_and_no_gpu_trains_on_the_cpu(nvidia_smi):
    nvidia_smi("No devices were found", status=6)
    assert MuLoCoTrainingArguments("out").use_cpu


@pytest.mark.parametrize(("is_native", "precision"), [(True, "bf16"), (False, "no")])
@pytest.mark.parametrize("asked_by", ["argument", "launcher"])
def test_a_gpu_that_only_emulates_bf16_computes_in_fp32_and_says_so(
    monkeypatch, caplog, asked_by, is_native, precision
):
    monkeypatch.setattr(
        MuLoCoTrainingArguments, "device", property(lambda args: args._setup_devices and torch.device("cuda"))
    )
    monkeypatch.setattr(
        torch.cuda, "is_bf16_supported", lambda including_emulation=True: including_emulation or is_native
    )
    monkeypatch.setenv("ACCELERATE_MIXED_PRECISION", "bf16" if asked_by == "launcher" else "no")
    args = MuLoCoTrainingArguments("out", bf16=asked_by == "argument")
    args.max_steps = 5
    args.refresh(pretrained=False)
    assert args.mixed_precision == precision and ("trains in fp32" in caplog.text) != is_native
