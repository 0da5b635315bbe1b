"""`hf-muloco train`, as users run it."""

import json
import math
import os
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest
from safetensors.torch import load_file
from transformers import AutoModelForCausalLM, AutoTokenizer

from hf_muloco.cli.main import main
from hf_muloco.data import train_tokenizer
from tests import tiny
from tests.ranks import free_port, run_ranks

CONFIGS = Path(__file__).parents[2] / "recipes" / "accelerate"


def small_run(folder):
    (folder / "text.txt").write_text("\n".join(tiny.sentences(2000)), "utf-8")
    shape = json.dumps(tiny.SHAPE | {"vocab_size": 300})
    return [
        "train",
        "quickstart",
        "--dataset",
        str(folder / "text.txt"),
        "--model_config",
        shape,
        "--global_batch_size",
        "8",
        "--max_steps",
        "20",
        "--eval_steps",
        "10",
        "--warmup_steps",
        "0",
        "--output_dir",
        str(folder / "out"),
    ]


def command(rank, words):
    return main(words)


def launch(*arguments, restarts=0, processes=4):
    command = [sys.executable, "-m", "accelerate.commands.launch", "--config_file", str(CONFIGS / "cpu.yaml")]
    command += ["--num_processes", str(processes)]
    command += ["--main_process_port", str(free_port()), "--max_restarts", str(restarts), "-m", "hf_muloco"]
    return subprocess.Popen(
        [*command, *arguments],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        env=os.environ | {"GLOO_SOCKET_IFNAME": "lo"},
    )


@pytest.mark.slow
def test_the_quick_start_learns_real_text_and_leaves_everything_in_its_folder(tmp_path, capsys):
    assert (
        main(
            [
                "train",
                "quickstart",
                "--max_steps",
                "30",
                "--global_batch_size",
                "16",
                "--warmup_steps",
                "3",
                "--output_dir",
                str(tmp_path),
            ]
        )
        == 0
    )
    out, results = capsys.readouterr().out, json.loads((tmp_path / "results.json").read_text())
    for fact in (
        "4 workers in one process",
        "2,048 tokens",
        "tokens/s",
        "pseudogradient norm",
        "sent",
        "in outer steps",
        "Smoothed loss",
    ):
        assert fact in out
    # A uniform guess over this vocabulary costs about 3 bits per byte.
    assert results["bits_per_byte"] < 2.5 and results["sample"].startswith("The state of the Union")
    assert (tmp_path / "loss.png").read_bytes().startswith(b"\x89PNG")
    inputs = AutoTokenizer.from_pretrained(tmp_path)("The Congress of the United States", return_tensors="pt")
    assert AutoModelForCausalLM.from_pretrained(tmp_path)(**inputs, labels=inputs["input_ids"]).loss < 6


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--text_column", "body", "--dataset", "{folder}/rows.jsonl"], "present: 'title', 'content'"),
        (["--deepspeed", "x.json"], "DeepSpeed"),
        (["--global_batch_size", "6"], "multiple of 4"),
        (["--sequence_length", "65"], "context of 64"),
        (["--model_config", "{{hidden_size: wide}}"], "hidden_size"),
        (["--output_dir", "{folder}/old"], "already holds checkpoints"),
    ],
)
def test_bad_input_stops_before_training_with_one_message(tmp_path, capsys, flags, message):
    (tmp_path / "rows.jsonl").write_text('{"title": "a", "content": "b"}\n')
    (tmp_path / "old" / "checkpoint-5").mkdir(parents=True)
    assert main([*small_run(tmp_path), *(flag.format(folder=tmp_path) for flag in flags)]) == 1
    captured = capsys.readouterr()
    assert message in captured.err and captured.err.count("\n") == 1 and "step" not in captured.out


@pytest.mark.slow
def test_under_the_launcher_a_killed_rank_is_restarted_and_the_run_ends_as_the_unbroken_one(tmp_path):
    run = [*small_run(tmp_path), "--num_workers", "2", "--sync_interval", "4"]
    saving = ["--save_strategy", "steps", "--save_steps", "3", "--resume_from_checkpoint", "auto"]
    with launch(*run, *saving, restarts=2) as launcher:
        try:
            deadline = time.monotonic() + 200
            while not (tmp_path / "out" / "checkpoint-6").exists() and launcher.poll() is None:
                assert time.monotonic() < deadline
                time.sleep(0.01)
            if launcher.poll() is None:
                psutil.Process(launcher.pid).children()[2].kill()
            out = launcher.communicate(timeout=150)[0]
        finally:
            launcher.terminate()
    assert launcher.returncode == 0, out
    assert "2 workers x 2 shards on 4 processes" in out and "Resuming" in out
    assert run_ranks(4, command, [*run, "--output_dir", str(tmp_path / "unbroken")]) == [0] * 4
    assert tiny.same(*(load_file(tmp_path / name / "model.safetensors") for name in ("out", "unbroken")))


@pytest.mark.exhaustive
def test_the_papers_smallest_recipe_takes_real_steps_on_local_text(tmp_path, capsys):
    (tmp_path / "text.txt").write_text("\n".join(tiny.sentences(200)), "utf-8")
    train_tokenizer(tiny.sentences(50), 300).save_pretrained(tmp_path / "tokenizer")
    flags = "--global_batch_size 2 --sequence_length 32 --max_steps 2 --warmup_steps 100 --logging_steps 1 --no_bf16"
    flags += f" --sample_tokens 0 --save_strategy no --dataset {tmp_path}/text.txt --tokenizer {tmp_path}/tokenizer"
    assert main(["train", "muloco-150m-k2", *flags.split(), "--output_dir", str(tmp_path / "out")]) == 0
    (tmp_path / "out" / "model.safetensors").unlink()
    assert "150,616,064 parameters" in capsys.readouterr().out
    # Better than a uniform guess, which the untrained model is not.
    assert json.loads((tmp_path / "out" / "results.json").read_text())["eval_loss"] < math.log(128_256)


@pytest.mark.slow
def test_the_fine_tuning_recipe_goes_on_from_an_exported_model(tmp_path):
    assert main(small_run(tmp_path)) == main(["export", str(tmp_path / "out"), str(tmp_path / "stock")]) == 0
    flags = "--sequence_length 64 --max_steps 6 --warmup_steps 0 --global_batch_size 8 --learning_rate 3e-3"
    flags += f" --model_name_or_path {tmp_path}/stock --dataset {tmp_path}/text.txt --output_dir {tmp_path}/tuned"
    assert main(["train", "finetune", *flags.split(), "--torch_compile", "true"]) == 0
    before, after = (json.loads((tmp_path / name / "results.json").read_text()) for name in ("out", "tuned"))
    assert after["eval_loss"] < before["eval_loss"]
