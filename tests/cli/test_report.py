import itertools
import json
import re

import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

from hf_muloco.cli import report
from hf_muloco.cli.main import main
from hf_muloco.units import format_bytes
from tests.cli.test_train import small_run


def test_each_row_has_the_settings_in_which_the_runs_differ_and_no_others(tmp_path):
    changes = {
        "a": [],
        "b": ["--outer_momentum", "0.1", "--learning_rate", "0.01", "--save_steps", "7"],
        "c": ["--method", "muon", "--hub_token", "hf_secret", "--model_config", '{"num_hidden_layers": 1}'],
    }
    for name, flags in changes.items():
        assert main([*small_run(tmp_path), "--max_steps", "2", "--output_dir", str(tmp_path / name), *flags]) == 0
    # As a release before these settings wrote it.
    path = tmp_path / "a" / report.ARGUMENTS_NAME
    with (tmp_path / "b" / "recipe.yaml").open("a") as file:
        file.write("eval_dataset: <b>https://u:secret@x/y\n")
    added = ("compression_rescale", "error_feedback_stages")
    path.write_text(
        json.dumps({name: value for name, value in json.loads(path.read_text()).items() if name not in added})
    )

    def settings(*names):
        assert main(["report", *(str(tmp_path / name) for name in names), "--output", str(tmp_path / "page.html")]) == 0
        page = (tmp_path / "page.html").read_text()
        assert "secret" not in page and "<b>" not in page
        return [re.findall(r'class="setting">(.*?)</span>', row) for row in page.split("<tr>")[2:]]

    assert settings("a") == [[]]
    assert settings("a", "b") == [
        ["outer_momentum: 0.4", "eval_dataset: null"],
        ["outer_momentum: 0.1", "eval_dataset: &lt;b&gt;https://x/y"],
    ]
    first, baseline = settings("a", "c")
    assert "the model&#39;s num_hidden_layers: 1" in baseline and not any("outer" in each for each in first + baseline)


@pytest.mark.parametrize("totals", [[2e8], [1.96e8, 2.7e7], [1.9e11, 1.75e11], [7e5, 9e6], [3e3, 2e12], [950], [1.3e6]])
def test_no_two_labels_of_the_byte_axis_touch(totals, monkeypatch):
    monkeypatch.setattr(report, "_image", lambda figure: figure)
    logs = ([{"step": n, "loss": 9 / n, "bytes_sent": total * n / 12} for n in range(1, 13)] for total in totals)
    figure = report._loss_figure([report.Logged("run", each, {}, {}) for each in logs], "bytes_sent", "", format_bytes)
    FigureCanvasAgg(figure).draw()
    (axes,) = figure.axes
    low, high = axes.get_xlim()
    boxes = [label.get_window_extent() for label in axes.get_xticklabels() if low <= label.get_position()[0] <= high]
    assert len(boxes) >= 2 and all(right.x0 - left.x1 > 8 for left, right in itertools.pairwise(boxes))
