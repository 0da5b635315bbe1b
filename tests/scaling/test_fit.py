"""The two CSV files beside this one are tables of the MuLoCo paper (Thérien et al., arXiv 2505.23725)."""

import csv
import json
import math
import random
from pathlib import Path

import pytest

from hf_muloco.cli.main import main
from hf_muloco.paper import PAPER_LOSSES
from hf_muloco.scaling.laws import read_losses, write_losses

PAPER = PAPER_LOSSES.read_text()
TUNED = "".join(line for line in PAPER.splitlines(keepends=True) if not line.startswith("15b"))


def fit(capsys, *words):
    assert main(["fit", *map(str, words), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def test_the_papers_losses_give_the_papers_laws(tmp_path, capsys):
    (tmp_path / "losses.csv").write_text(TUNED)
    report = fit(capsys, tmp_path / "losses.csv")
    rows = csv.DictReader((Path(__file__).parent / "compute_laws.csv").read_text().splitlines())
    expected = {(row["method"], int(row["workers"])): float(row["alpha"]) for row in rows}
    assert {(law["method"], law["workers"]): law["alpha"] for law in report["laws"]} == pytest.approx(
        expected, abs=0.004
    )
    assert report["irreducible_loss"] == pytest.approx(1.711, abs=0.02) and report["held_out_size"] == "3.1b"
    blind = fit(capsys, "paper", "--hold_out", "15B")
    misses = {form: found["held_out_residual"] for form, found in blind["forms"].items()}
    assert blind["laws"] == report["laws"] and misses["plain"] > 2 * misses["shared_floor"]


def test_known_laws_and_batch_sizes_are_recovered_through_noise_seeds_and_bad_rates(tmp_path, capsys):
    truth, draw, rows = {"adamw": (900, -0.16, 1), "muloco": (1300, -0.17, 4)}, random.Random(0), []
    for method, (a, alpha, wider) in truth.items():
        for n in range(5):
            parameters, critical = 10**7 * 4**n, 64 * 2**n * wider
            best = a * (120 * parameters**2) ** alpha + 1.5
            for ratio, penalty in {0.25: 0.004, 0.5: 0, 1: 0.007, 2: 0.02}.items():
                for rate, seed in ((0.01, 0), (0.01, 1), (0.02, 0)):
                    loss = best * (1 + penalty + 5 * (rate - 0.01) + (0.004 if seed else -0.004) + draw.gauss(0, 5e-5))
                    rows.append([method, parameters, 20 * parameters, int(critical * ratio), rate, seed, loss])
    columns = ["method", "parameters", "tokens", "global_batch_size", "learning_rate", "seed", "loss"]
    write_losses(tmp_path / "losses.csv", [dict(zip(columns, row, strict=True)) for row in rows], columns)
    report = fit(capsys, tmp_path / "losses.csv", "--loss", 2)
    assert report["irreducible_loss"] == pytest.approx(1.5, abs=0.005)
    assert [law["alpha"] for law in report["laws"]] == pytest.approx([-0.16, -0.17], abs=0.001)
    expected = [(32 * 2**n * wider, 64 * 2**n * wider) for wider in (1, 4) for n in range(5)]
    assert [(each["optimal"], each["critical"]) for each in report["batch_sizes"]] == expected
    assert [law["alpha"] for law in report["batch_laws"]] == pytest.approx([0.5] * 4)
    saving = (0.5 / 900) ** (1 / -0.16) / (0.5 / 1300) ** (1 / -0.17)
    found = report["time_ratios"][1]
    assert [found["compute_factor"], found["batch_factor"]] == pytest.approx([saving, 4 * saving**-0.25], rel=0.01)
    assert found["time_ratio"] == pytest.approx(4 * saving**0.75, rel=0.01)
    assert main(["fit", str(tmp_path / "losses.csv")]) == 0 and "Time to the same loss" in capsys.readouterr().out


GERMAN = PAPER.replace(",", ";").replace(".", ",").replace("150616064", "150.616.064").replace("3000000000", "3,00E+09")
SAVED = {
    "semicolons and commas": GERMAN.replace("\n", "\r\n").encode("utf-8-sig"),
    "title and case": ("Résultats;;\n\n" + GERMAN.upper() + ";;;;;\n").encode("cp1252"),
    "tabs": PAPER.replace(",", "\t").encode("utf-16"),
    "grouped": ("sep=,\n" + PAPER.replace("150616064", '"150,616,064"').replace("loss", " Loss ")).encode(),
}


@pytest.mark.parametrize("name", SAVED)
def test_a_table_reads_the_same_as_a_spreadsheet_saves_it(tmp_path, name):
    (tmp_path / "é a.csv").write_bytes(SAVED[name])
    assert [run[:7] for run in read_losses(tmp_path / "é a.csv")[0]] == [
        run[:7] for run in read_losses(PAPER_LOSSES)[0]
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("".join(PAPER.splitlines(keepends=True)[:3]), "Too few points: muon with 1 worker(s) has losses at 2"),
        (PAPER.splitlines()[0], "Too few points"),
        (PAPER.replace("tokens", "words"), "no column called tokens"),
        (PAPER.replace("2.641", "2,641"), "line 3: 7 cells under 6 columns"),
        (PAPER.replace("2.641", "low"), "line 3: loss is 'low'"),
        ("", "no column called method"),
    ],
    ids=range(6),
)
def test_a_table_that_cannot_be_fitted_gets_one_clear_line(tmp_path, capsys, text, message):
    (tmp_path / "bad.csv").write_text(text)
    assert main(["fit", str(tmp_path / "bad.csv")]) == 1
    assert message in capsys.readouterr().err


def test_text_that_looks_like_a_formula_is_written_as_text(tmp_path):
    write_losses(tmp_path / "out.csv", [{"a": "=1+1", "b": -1.5, "c": 'x,"y"\n', "d": math.nan}], "abcd")
    with (tmp_path / "out.csv").open(newline="") as file:
        assert list(csv.reader(file))[1] == ["'=1+1", "-1.5", 'x,"y"\n', "nan"]


@pytest.mark.parametrize("closing", ['5"', "5"])
def test_a_stray_quote_in_a_note_does_not_swallow_the_rows_after_it(tmp_path, capsys, closing):
    rows = [f"muloco,1,{size},{20 * size},3.0,{note}" for size, note in ((10, '"odd'), (20, "fine"), (30, closing))]
    (tmp_path / "losses.csv").write_text("\n".join(["method,workers,parameters,tokens,loss,note", *rows]))
    assert main(["fit", str(tmp_path / "losses.csv")]) == 1 and "a quote joins several rows" in capsys.readouterr().err
