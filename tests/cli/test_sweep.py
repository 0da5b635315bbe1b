import csv
import json
import re
import shutil

import pytest

from hf_muloco.cli.main import main
from hf_muloco.evaluation.history import smoothed_loss
from hf_muloco.experiments.recipes import load_recipe
from hf_muloco.experiments.sweep import expand, paper_grid, parse_grid
from tests.cli.test_train import small_run


def test_grids_follow_the_paper_and_keep_the_tokens():
    base = load_recipe("muloco-416m-k8")
    assert paper_grid(base) == {
        "learning_rate": [0.0313, 0.0442, 0.0625, 0.0884, 0.125],
        "global_batch_size": [256, 512, 1024],
    }
    grid = parse_grid(["global-batch-size=256..1024", "num_workers=1,16", "method=muloco,muon"])
    recipes = [recipe for _, recipe in expand(base, grid).values()]
    assert len(recipes) == 9 and {each["max_steps"] * each["global_batch_size"] for each in recipes} == {8160 * 512}
    for each in recipes:
        assert each["weight_decay"] == pytest.approx(0.00125 * each["global_batch_size"] / each["num_workers"] / 64)


@pytest.mark.slow
def test_a_sweep_collects_skips_warns_and_is_reported(tmp_path, capsys, caplog):
    words = [
        "sweep",
        *small_run(tmp_path)[1:],
        "--max_steps=30",
        "--run_name",
        "<script>{{ 1 + 1 }}",
        "--grid",
        "learning_rate=1e-4,1e-2,1e30",
    ]
    out = tmp_path / "out"
    assert main([*words, "--list"]) == 0 and capsys.readouterr().out.count("to run") == 3 and not out.exists()
    assert main(words) == 0 and "diverged" in caplog.text and "tried" not in caplog.text
    rows = list(csv.DictReader((out / "losses.csv").read_text().splitlines()))
    history = json.loads((out / rows[1]["run"] / "trainer_state.json").read_text())["log_history"]
    points = [(entry["step"], entry["eval_loss"]) for entry in history if "eval_loss" in entry][:3]
    assert float(rows[1]["loss"]) == smoothed_loss(*zip(*points, strict=True), sync_interval=10) and not rows[2]["loss"]
    shutil.rmtree(out / rows[0]["run"])
    capsys.readouterr()
    assert main([*words[:-1], "learning_rate=1e-4,1e-2"]) == 0
    assert capsys.readouterr().out.count("Global batch") == 1 and "0.01, is the largest tried" in caplog.text
    assert main([*words, "--seed", "1"]) == 1 and "another seed" in capsys.readouterr().err
    assert main(["fit", str(out / "losses.csv")]) == 1 and "Too few points" in capsys.readouterr().err

    assert (
        main([*small_run(tmp_path), "--output_dir", str(tmp_path / "saved"), "--save_pseudogradients_every", "2"]) == 0
    )
    assert main(["analyze", str(tmp_path / "saved")]) == 0
    assert main(["report", str(out), str(tmp_path / "saved"), "--output", str(tmp_path / "page.html")]) == 0
    page = (tmp_path / "page.html").read_text()
    assert (
        page.count("&lt;script&gt;{{ 1 + 1 }}") == 2
        and "<script" not in page
        and f"{float(rows[1]['loss']):.4f}" in page
    )
    assert re.findall(r'(?:src|href)="(.{14})', page) == ["data:image/png"] * 6
    assert main(["report", str(tmp_path / "nothing")]) == 1 and "holds no run" in capsys.readouterr().err


@pytest.mark.parametrize("intervals", ["2,10", "4,9"])
def test_runs_that_differ_only_in_name_get_one_loss_whatever_their_h(tmp_path, intervals):
    # With one worker and a plain outer step, H changes nothing.
    plain = ["--num_workers=1", "--outer_learning_rate=1", "--outer_momentum=0", "--max_steps=30", "--eval_steps=1"]
    assert main(["sweep", *small_run(tmp_path)[1:], *plain, "--grid", f"sync_interval={intervals}"]) == 0
    short, long = csv.DictReader((tmp_path / "out/losses.csv").read_text().splitlines())
    assert float(short["loss"]) == pytest.approx(float(long["loss"]), rel=1e-4)


def test_a_sweep_refuses_a_named_checkpoint(tmp_path, capsys):
    assert (
        main(["sweep", *small_run(tmp_path)[1:], "--resume_from_checkpoint=old/checkpoint-4", "--grid", "seed=0"]) == 1
    )
    assert "model_name_or_path" in capsys.readouterr().err
