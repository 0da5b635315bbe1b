"""The study of fine-tuning: its fast trainer is the real one, and the docs and the defaults follow from its runs."""

from pathlib import Path

import pytest
import torch
from transformers import GPT2Config, GPT2LMHeadModel

from benchmarks.finetuning import arms, checks, runs, tables
from benchmarks.finetuning.texts import SITES, Site
from benchmarks.study.ledger import Ledger
from hf_muloco.trainer.arguments import fine_tuning_outer_settings

COMMON = {"lora": True, "searching": True, "seed": 1, "max_steps": 7, "learning_rate": 0.02}


def random_sites(seed, steps, names, mixed):
    ids = torch.randint(2, (len(SITES), steps + 8, 6), generator=torch.Generator().manual_seed(seed))
    own = {name: (ids[place] + 10 * place).tolist() for place, name in enumerate(SITES)}
    return {name: Site(own[name][:steps], own[name][steps:]) for name in names}


@pytest.fixture
def small(monkeypatch, tmp_path):
    config = GPT2Config(
        vocab_size=50, n_embd=16, n_layer=1, n_head=2, initializer_range=0.2, bos_token_id=0, eos_token_id=0
    )
    GPT2LMHeadModel(config).save_pretrained(tmp_path)
    monkeypatch.setattr(runs, "MODEL", str(tmp_path))
    monkeypatch.setattr(runs, "draw_sites", random_sites)


def measure(settings):
    return runs.measure(COMMON | settings)


@pytest.mark.parametrize(
    "settings",
    [arms.federated("diloco", 3) | arms.coded(2), arms.federated("diloco", 3), arms.federated("muloco", 3)],
    ids=["2 bits", "adamw", "muon"],
)
def test_stacked_sites_end_at_the_losses_and_bytes_of_our_trainer(small, settings):
    settings = settings | checks.LONGER_STEP
    stacked, real = measure(settings), measure(settings | {"run": "by our trainer"})
    # At 2 bits, a difference in rounding can move a value to the next level.
    close = pytest.approx(real["losses"][0], abs=1e-2 if "compression" in settings else 1e-3)
    assert stacked["losses"][0] == close and stacked["bytes"] == real["bytes"]
    assert arms.mean_loss(stacked) < arms.mean_loss(measure({"run": "untrained"})) - 0.03


def test_a_stacked_site_alone_ends_where_the_stock_trainer_does(small):
    alone = measure({"run": "alone", "method": "diloco", "searching": False})["losses"]
    stock = measure({"run": "pooled", "sites": SITES[2:3], "adam_beta2": 0.99, "searching": False})["losses"][0]
    assert alone[2][SITES[2]] == pytest.approx(stock[SITES[2]], abs=1e-3) != alone[1][SITES[2]]


@pytest.fixture
def recorded(monkeypatch):
    monkeypatch.setattr(runs, "measure", lambda settings: pytest.fail(f"A run is not in the record: {settings}"))
    return Ledger(arms.RECORD)


def test_the_docs_have_the_tables_of_the_recorded_runs(recorded):
    page = (Path(__file__).parents[1] / "docs/results/fine-tuning.md").read_text("utf-8")
    assert all(table in page for table in (*tables.study(recorded), *tables.single_runs(recorded)))


def test_the_defaults_are_the_settings_of_the_best_arm(recorded):
    federated = [arm for arm in arms.arms() if arm.fixed["run"] == "federated"]
    tuned = [arm.fixed | arms.tune_arm(recorded, arm) | arm.coding for arm in federated]
    best = min(tuned, key=lambda each: sum(arms.mean_loss(arms.entry(recorded, run)) for run in arms.reported(each)))
    assert (best["method"], best["outer_learning_rate"], best["outer_momentum"]) == (
        "diloco",
        *fine_tuning_outer_settings(4),
    )
    assert best["learning_rate"] == arms.tune_arm(recorded, arms.arms()[0])["learning_rate"]
