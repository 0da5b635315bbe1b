"""How many requests a run makes, in simulated time, and what `plan` says of them."""

import json
import re
from pathlib import Path

import pytest

from hf_muloco.cli.main import main
from hf_muloco.compression import make_compressor
from hf_muloco.open_run import averaging, transfer
from hf_muloco.scaling.costs import open_run_costs
from tests.open_run.simulation import Plan, Simulation, requests_in_a_round
from tests.sizes import exhaustive

MINUTE = {"interval": 30, "steps": 120, "timeout": 60, "step_seconds": 2, "latency": 0.05, "shapes": ((256, 4),)}


def planned(plan, seconds):
    return sum(open_run_costs(plan.shapes, make_compressor("none"), plan.seats).requests_in(seconds))


@pytest.mark.parametrize(("seats", "most"), [(4, 50), exhaustive(16, 80)])
def test_a_round_of_a_minute_takes_few_requests_beside_its_parts(seats, most):
    plan = Plan(seats, min_workers=seats, **MINUTE)
    counts, seconds = requests_in_a_round(plan)
    assert sum(counts.values()) <= most and sum(counts.values()) == pytest.approx(planned(plan, seconds), rel=0.15)


def test_a_worker_that_waits_for_others_looks_ever_more_seldom():
    run, made = Simulation(0, Plan(2, min_workers=2, **MINUTE)), []
    run.launch(0, None, 0)
    for minutes in (1, 2, 10, 11):
        run.world.run(lambda minutes=minutes: run.world.time > 60 * minutes, 10**4)
        made.append(sum(run.stores[0].counts[kind] for kind in ("put", "get", "list")))
    assert made[3] - made[2] <= 26 < 0.5 * (made[1] - made[0])


def test_the_guides_run_on_a_hub_bucket_fits_a_free_account_and_plan_knows_its_requests(tmp_path, capsys, monkeypatch):
    guide = (Path(__file__).parents[2] / "docs/guides/open-runs.md").read_text("utf-8")
    (tmp_path / "team.yaml").write_text(re.search(r"```yaml\n(   base: .*?)```", guide, re.S)[1].replace("   ", ""))
    monkeypatch.chdir(tmp_path)
    words = re.search(r"`hf-muloco (plan team.yaml .*?)`", guide)[1].split()
    assert main(words) == 0 and "That fits" in " ".join(capsys.readouterr().out.split())
    assert main([*words, "--json"]) == 0
    (chosen,) = (each for each in json.loads(capsys.readouterr().out) if each["chosen"])
    # The same 32 parts and seconds, with a thousandth of the bytes and of the bandwidth.
    for module in (transfer, averaging):
        monkeypatch.setattr(module, "MIN_BYTES", 256)
    timing = {"interval": 30, "delay": 15, "step_seconds": 5 * chosen["step_seconds"], "bandwidth": 0.1e9 / 8 / 1000}
    shapes = ((256, round(chosen["open_run"]["sent"] / 1.25 / 4 / 256 / 1000)),)
    counts, seconds = requests_in_a_round(Plan(4, min_workers=4, **MINUTE | timing | {"shapes": shapes}))
    assert sum(counts.values()) * 300 / seconds < 1000
    assert sum(counts.values()) == pytest.approx(chosen["bill"]["requests_per_round"], rel=0.2)
