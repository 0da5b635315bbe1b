import json

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from hf_muloco.analysis import Pseudogradients, cosine, interference_gap, nuclear_norm_from_steps
from hf_muloco.cli.main import main
from tests import tiny
from tests.cli.test_train import small_run

NAME = "model.layers.0.self_attn.v_proj.weight"


@given(st.integers(1, 5), st.integers(1, 9), st.integers(1, 9), st.integers(0, 99))
def test_the_gap_and_the_identity_match_numpy(count, rows, columns, seed):
    matrices, top = np.random.default_rng(seed).normal(size=(count, rows, columns)), 1 + seed % min(rows, columns)
    before, after = (np.linalg.svd(each, compute_uv=False) for each in (matrices, matrices.mean(0)))
    tensors = torch.from_numpy(matrices)
    assert interference_gap(tensors, top) == pytest.approx(before[:, :top].sum() / count - after[:top].sum(), abs=1e-9)
    assert nuclear_norm_from_steps(tensors.mean(0), tensors, count) == pytest.approx(after.sum())


def test_the_gap_of_opposites_is_all_their_top_mass_and_a_float_is_a_share():
    matrix = torch.diag(torch.arange(20.0, 0, -1))
    assert [interference_gap([matrix, -matrix], top) for top in (1, 0.1, 1.0)] == [20, 39, 210]
    assert interference_gap([matrix, matrix], 5) == cosine(matrix, 0 * matrix) == 0
    for matrices, top in (([], 1), ([matrix], 21), ([matrix], 0), ([matrix, matrix[:3]], 1), ([matrix / 0], 1)):
        with pytest.raises(ValueError, match=r"matri|top="):
            interference_gap(matrices, top)


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", ["muon", "adamw"])
def test_the_protocol_branches_with_the_optimizer_state_and_the_same_data(tmp_path, capsys, method):
    flags = f"--method {method} --num_workers 1 --global_batch_size 16 --save_strategy steps --save_steps 1"
    assert main([*small_run(tmp_path), *flags.split(), "--max_steps", "12"]) == 0
    capsys.readouterr()
    assert main(["analyze", str(tmp_path / "out/checkpoint-7"), "--branch", "--sync_interval", "4", "--json"]) == 0
    entries, output = json.loads(capsys.readouterr().out), tmp_path / "out/analysis"
    assert [entry["workers"] for entry in entries] == [1, 2, 4, 8, 16]
    cosines = [entry["summary"]["cosine_to_one_worker"] for entry in entries]
    assert cosines[0] == pytest.approx(1) and cosines == sorted(cosines, reverse=True) and cosines[-1] < 0.99
    assert max(entry["summary"]["identity_error"] for entry in entries) < 1e-5
    # One worker must retrace the data-parallel run itself.
    start, end = (tiny.load_weights(tmp_path / f"out/checkpoint-{step}")[NAME] for step in (7, 11))
    delta = Pseudogradients.from_folder(output / "branches/k1").read(1, "delta", 0, NAME, 11)
    torch.testing.assert_close(delta, start - end, atol=1e-6, rtol=0)
    assert {path.stem for path in output.glob("*.png")} == {"alignment", "interference", "spectra", "steps"}
    assert main(["analyze", str(output / "branches"), "--per_tensor", "--tensors", "*.0.self_attn.v*"]) == 0
    assert capsys.readouterr().out.count(NAME) == 5
    assert (
        main(["analyze", str(tmp_path / "out/checkpoint-7"), "--branch", "--workers", "3", "--sync_interval", "4"]) == 1
    )
    assert "does not divide among 3" in capsys.readouterr().err
