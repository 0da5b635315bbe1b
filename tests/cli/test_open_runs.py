"""Open runs from the command line: `train`, `status`, `report`, `eval`, `export`, `plan` and `doctor`."""

import json
import math
import re

import pytest
import torch
import yaml
from safetensors.torch import load_file
from transformers import AutoModelForCausalLM, AutoTokenizer

from hf_muloco.cli.main import main
from hf_muloco.compression import make_compressor
from hf_muloco.experiments.recipes import load_recipe
from hf_muloco.scaling.costs import open_run_costs
from tests import tiny
from tests.cli.test_train import launch, small_run
from tests.open_run import launches
from tests.open_run.simulation import Plan, Simulation

HOSTILE = "<script>alert(1)</script> $\\bad{$ 東京"


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """Two workers with one recipe and one output_dir, of which one is two shards under `accelerate launch`."""
    folder = tmp_path_factory.mktemp("open")
    words = [*small_run(folder), "--run_store", str(folder / "store"), "--num_workers", "2", "--min_workers", "2"]
    with launch(*words, "--worker_name", "cluster", processes=2) as cluster:
        try:
            launches.wait_for(lambda: (folder / "store/run.json").exists() or cluster.poll() is not None, 180)
            assert cluster.poll() is None, cluster.stdout.read()
            assert launches.together((1, main, [*words, "--worker_name", HOSTILE, "--global_batch_size", "4"])) == [0]
            output = cluster.communicate(timeout=180)[0]
        finally:
            cluster.terminate()
    assert cluster.returncode == 0, output
    return folder, output


@pytest.mark.slow
def test_workers_with_one_output_dir_end_with_the_same_model_in_folders_of_their_own(run):
    folder, output = run
    (inside,) = folder.glob("out/worker-*")
    assert tiny.same(load_file(folder / "out/model.safetensors"), load_file(inside / "model.safetensors"))
    assert "2 seats; this launch is 1 worker x 2 shards" in output and "as cluster, in seat 0 of 2" in output
    assert [[delta.sequences for delta in each.deltas] for each in launches.log_of(folder / "store")] == [[40, 20]] * 2
    card = (inside / "README.md").read_text("utf-8")
    assert "in an open run" in card and "run_store" not in card and "<script>" not in card


@pytest.mark.slow
def test_status_has_the_step_the_loss_and_each_workers_share(run, capsys):
    store, before = str(run[0] / "store"), launches.contents(run[0] / "store")
    assert main(["status", store, "--json", "--watch"]) == 0
    status = json.loads(capsys.readouterr().out)
    assert (status["state"], status["step"], status["tokens"]) == ("finished", 20, 120 * 64)
    assert [(each["name"], each["ranks"], each["share"]) for each in status["workers"]] == [
        ("cluster", 2, 2 / 3),
        (HOSTILE, 1, 1 / 3),
    ]
    assert all(each["tokens_per_second"] > 0 <= each["seconds_since_seen"] for each in status["workers"])
    assert status["eval_loss"] < status["loss"] < math.log(300)
    assert main(["status", store]) == 0
    assert re.search(r"Finished: step 20 of 20.*\n0 +cluster +left +2 +\S+ +67% ", capsys.readouterr().out, re.S)
    assert launches.contents(run[0] / "store") == before
    assert main(["status", str(run[0] / "out")]) == 1 and "holds no open run" in capsys.readouterr().err


@pytest.mark.slow
def test_eval_and_export_take_a_store(run, tmp_path, capsys):
    folder, store = run[0], str(run[0] / "store")
    assert main(["eval", store, "--json"]) == 0
    (loss,) = (each["value"] for each in json.loads(capsys.readouterr().out) if each["metric"] == "loss")
    assert loss == pytest.approx(json.loads((folder / "out/results.json").read_text())["eval_loss"], rel=1e-5)
    assert main(["export", store, str(tmp_path / "stock")]) == 0
    ids = AutoTokenizer.from_pretrained(tmp_path / "stock")("slow links", return_tensors="pt").input_ids
    stock, ours = (AutoModelForCausalLM.from_pretrained(each) for each in (tmp_path / "stock", folder / "out"))
    assert stock.config.model_type == "gemma3_text"
    torch.testing.assert_close(stock(ids).logits, ours(ids).logits, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("source", ["store", "out"])
@pytest.mark.filterwarnings("error:Glyph")
@pytest.mark.slow
def test_the_report_draws_who_took_part_and_names_stay_text(run, tmp_path, source):
    assert main(["report", str(run[0] / source), "--output", str(tmp_path / "report.html")]) == 0
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "Who took part" in page and "1. cluster" in page and "&lt;script&gt;" in page and "<script>" not in page


@pytest.mark.slow
def test_another_setting_is_refused_before_the_data_is_read_and_by_the_doctor(run, tmp_path, capsys):
    words = [*small_run(tmp_path), "--run_store", str(run[0] / "store"), "--dataset", "missing.txt"]
    assert main(words) == 1 and "num_workers is 4 here and 2 in the run" in capsys.readouterr().err
    assert main(["doctor", *words[1:]]) == 1
    assert re.search(r"pass  save and resume\nFAIL  store.*num_workers is 4 here", capsys.readouterr().out)
    assert main(["sweep", *words[1:], "--list"]) == 1 and "Drop run_store" in capsys.readouterr().err


def test_plan_gives_an_open_runs_costs_and_a_recipe_for_it(tmp_path, capsys):
    words = ["plan", "150m", "--devices", "8", "--workers", "4", "--bandwidth", "0.1", "--output", str(tmp_path)]
    assert main([*words, "--run_store", "s3://lab/run"]) == 0
    assert re.search(r"upload +download +requests +snapshot +stored", capsys.readouterr().out)
    assert yaml.safe_load((tmp_path / "recipe.yaml").read_text())["run_store"] == "s3://lab/run"
    assert load_recipe(str(tmp_path / "recipe.yaml"))["num_workers"] == 4


@pytest.mark.parametrize("compression", ["bf16", "topk"])
def test_the_planned_bytes_are_those_that_a_simulated_run_moves_and_stores(compression):
    plan = Plan(4, 1, steps=30, compression=compression, min_workers=4, shapes=((512, 512),), latency=0.01)
    simulated, moved, stored = Simulation(0, plan), [], [0]
    for slot in range(plan.seats):
        simulated.launch(slot, None, 0)
    folders = simulated.world.folders
    for rounds in range(1, 21):
        simulated.world.run(lambda rounds=rounds: len(folders.get("log", ())) == rounds, 10**4)
        moved.append([[store.counts["sent"], store.counts["received"]] for store in simulated.stores])
        stored.append(sum(len(content) for own in folders.values() for content, _ in own.values()))
    costs = open_run_costs(plan.shapes, make_compressor(compression, fraction=0.5), plan.seats)
    sent, received = ((torch.tensor(moved[-1]) - torch.tensor(moved[3])) / 16).T
    assert sent.min() == pytest.approx(costs.sent, rel=0.08)
    assert received.max() == pytest.approx(costs.received, rel=0.08)
    assert 0.5 * costs.stored < max(stored) < costs.stored
