import gzip
import os
import subprocess

import pytest
from accelerate.commands.launch import launch_command_parser

from hf_muloco.cli.main import main
from hf_muloco.experiments import loading
from hf_muloco.experiments.recipes import load_recipe, recipe_names, split_recipe
from hf_muloco.experiments.running import build_trainer, recipe_text, resolve_arguments
from hf_muloco.packaged import packaged_folder

RECIPE = """base: quickstart
# café
learning_rate: 1e-3
save_strategy: no
run_name: 007

model_config: {rms_norm_eps: 1e-5}
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_a_recipe_reads_the_same_however_it_was_saved(tmp_path, encoding, newline):
    path = tmp_path / "ma recette é.yaml"
    path.write_text(RECIPE, encoding, newline=newline)
    recipe = load_recipe(str(path))
    assert (recipe["learning_rate"], recipe["save_strategy"], recipe["run_name"]) == (0.001, "no", "007")
    assert (recipe["model_config"]["rms_norm_eps"], recipe["model_config"]["hidden_size"]) == (1e-5, 128)


def test_flags_override_the_recipe_and_the_saved_recipe_reads_back_without_secrets(tmp_path):
    flags = (
        "--max-steps 1e3 --bf16 --no_remove_unused_columns --seed=3 --dataset a.txt b.txt --resume_from_checkpoint true"
    )
    recipe = load_recipe(
        "quickstart", [*flags.split(), "--muon_coefficients", "[[1, -2.5, 3]]", "--run_name", "null: #x"]
    )
    assert [recipe[name] for name in ("max_steps", "bf16", "remove_unused_columns", "seed")] == [1000, True, False, 3]
    assert (recipe["dataset"], recipe["muon_coefficients"]) == (["a.txt", "b.txt"], [[1, -2.5, 3]])
    assert recipe["resume_from_checkpoint"] is True
    (tmp_path / "again.yaml").write_text(recipe_text(recipe | {"hub_token": "hf_secret"}))
    assert load_recipe(str(tmp_path / "again.yaml")) == recipe


ALIASES = "a0: &a0 [x, x]\n" + "".join(f"a{n}: &a{n} [*a{n - 1}, *a{n - 1}, *a{n - 1}]\n" for n in range(1, 25))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"seed: 1\nlearnig_rate: 1", "line 2: unknown setting 'learnig_rate'. Did you mean 'learning_rate'"),
        (b"seed: 1\nseed: 2", "line 2: 'seed' is set twice"),
        (b"max_steps: many", "line 1: max_steps: expected a whole number, found 'many'"),
        (b"learning_rate: 0,02", "decimals with a point"),
        (b"seed: 1\n\tbf16: true", "line 2: not valid YAML"),
        ("seed: 1\nrun_name: café".encode("cp1252"), "line 2: byte 0xe9"),
        (b"", "is not a recipe"),
        (b"base: bad.yaml", "based on itself"),
        (b"a: " + b"[" * 100_000, "nested more than 32 deep"),
        (b"#" * 300_000, "larger than 256 KiB"),
        (ALIASES.encode(), "more than 100,000 values"),
        (b"a: &a [*a]", "32 levels"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_a_bad_recipe_gets_one_line_with_the_file_and_the_cause(tmp_path, capsys, content, message):
    (tmp_path / "bad.yaml").write_bytes(content)
    assert main(["train", str(tmp_path / "bad.yaml")]) == 1
    error = capsys.readouterr().err
    assert message in error and "bad.yaml" in error and error.count("\n") == 1


@pytest.mark.parametrize("name", recipe_names())
def test_every_recipe_passes_a_dry_run_without_the_network(name, capsys, hub, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["train", name, "--dry_run", *(["1024"] if "hsdp" in name else [])]) == 0
    assert " worker" in capsys.readouterr().out
    assert not hub.requests and not list(tmp_path.iterdir())


def test_a_paper_recipe_keeps_its_global_batch_on_any_number_of_devices(capsys):
    for processes, accumulation in ((1, 16), (8, 16), (64, 2), (512, 1)):
        main(["train", "muloco-416m-k8", "--dry_run", str(processes)])
        out = capsys.readouterr().out
        assert "512 sequences = 1,048,576 tokens" in out and f"accumulated over {accumulation})" in out
    assert all(fact in out for fact in ("8,160", "416,862,208", "rate 0.0625", "scheduled", "nemotron-cc"))


@pytest.mark.parametrize("name", ["muloco-416m-k8", "muloco-3.1b-k16"])
def test_a_headline_file_is_the_row_of_the_papers_table(name):
    assert load_recipe(str(packaged_folder("recipes") / f"{name}.yaml")) == load_recipe(name)


def test_the_slurm_script_hands_the_launcher_what_it_accepts(tmp_path):
    tools = {"scontrol": "echo first; echo second", "srun": 'shift 2; exec "$@"', "accelerate": 'printf "%s\\n" "$@"'}
    for name, body in tools.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / name).chmod(0o755)
    slurm = {"SLURM_JOB_NODELIST": "x", "SLURM_NNODES": "2", "SLURM_NODEID": "1", "SLURM_GPUS_PER_NODE": "h100:4"}
    words = subprocess.check_output(
        ["bash", packaged_folder("recipes") / "train.slurm", "quickstart", "--run_name", "a $b"],
        env=slurm | {"PATH": f"{tmp_path}:{os.environ['PATH']}"},
        text=True,
    ).splitlines()
    given = launch_command_parser().parse_args(words[1:])
    assert (given.machine_rank, given.num_processes, given.main_process_ip) == (1, 8, "first")
    assert load_recipe(given.training_script_args[1], given.training_script_args[2:])["run_name"] == "a $b"


@pytest.mark.parametrize(
    ("line", "said"),
    [
        (f"run_name: &a {'x' * 10**5}\ndataset: [&b [{'*a,' * 300}], {'*b,' * 300}]", "characters"),
        ("num_workers: 1000000", "num_workers=1000000 must .* at most 4,096"),
        ("global_batch_size: 1e15", "global_batch_size.* at most"),
        ("model_config: {num_hidden_layers: 100000}", "num_hidden_layers=100000 must be at most 1,024"),
        ("model_config: {hidden_size: 100000000}", "hidden_size=100000000 must be at most"),
    ],
    ids=lambda text: text[:20],
)
def test_a_size_beyond_any_real_use_is_refused(tmp_path, line, said):
    (tmp_path / "large.yaml").write_text(f"base: quickstart\n{line}\n")
    with pytest.raises(ValueError, match=said):
        resolve_arguments(load_recipe(str(tmp_path / "large.yaml")))


def test_text_that_is_counted_in_epochs_is_limited_by_its_size_once_decompressed(tmp_path, monkeypatch):
    monkeypatch.setattr(loading, "MAX_TABLE_BYTES", 10**5)
    (tmp_path / "a.txt.gz").write_bytes(gzip.compress(b"".join(b"line %d of the words\n" % n for n in range(10**4))))
    flags = ["--dataset", str(tmp_path / "a.txt.gz"), "--num_train_epochs", "1", "--output_dir", str(tmp_path)]
    with pytest.raises(ValueError, match="too much to hold"):
        build_trainer(load_recipe("quickstart", flags))


def test_a_quoted_number_of_loras_is_read_and_other_text_is_named():
    job, _ = split_recipe(load_recipe("sites", ["--lora_config", '{lora_dropout: "0.05", use_dora: "true"}']))
    assert (loading.lora_config(job).lora_dropout, loading.lora_config(job).use_dora) == (0.05, True)
    with pytest.raises(ValueError, match="lora_alpha: expected"):
        loading.lora_config(split_recipe(load_recipe("sites", ["--lora_config", "{lora_alpha: much}"]))[0])
