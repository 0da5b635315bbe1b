"""`hf-muloco train` on a mixture from the Hub, and on the data of a run that release 0.1.0 began."""

import gzip
import json
import shutil
from pathlib import Path

import pytest
import torch
from huggingface_hub import ModelCard
from safetensors.torch import load_file

from hf_muloco.cli.main import main
from hf_muloco.data import Corpus, TokenStream, corpus, load_tokenizer, open_source, train_tokenizer
from tests import tiny, zoo
from tests.cli.test_train import small_run
from tests.data.test_files import parquet
from tests.data.test_mixtures import lines
from tests.ranks import run_ranks

RELEASED = Path(__file__).parent / "format-1"


def command(rank, words):
    return main(words)


@pytest.mark.exhaustive
def test_four_ranks_train_on_a_mixture_ask_the_hub_as_one_would_and_resume_exactly(tmp_path, hub, capsys):
    hub.add("dataset", "someone/mixed", {f"{n}.parquet": parquet(tiny.sentences(300, n + 1)) for n in range(3)})
    train_tokenizer(tiny.sentences(99), 300).save_pretrained(tmp_path / "base")
    zoo.model("llama", vocab_size=300).save_pretrained(tmp_path / "base")
    hub.add("model", "someone/base", {path.name: path.read_bytes() for path in (tmp_path / "base").iterdir()})
    small_run(tmp_path)
    (recipe := tmp_path / "mix.yaml").write_text(f"""
dataset:
  - {{path: someone/mixed, weight: 3}}
  - {{path: "{tmp_path}/*.txt", weight: 1, name: local}}
model_name_or_path: someone/base
validation_fraction: 0.05
sequence_length: 32
num_workers: 2
sync_interval: 2
max_steps: 6
save_steps: 4
sample_tokens: 0
""")

    def train(ranks, name, *flags):
        hub.requests.clear()
        words = ["train", str(recipe), "--output_dir", str(tmp_path / name), *flags]
        assert run_ranks(ranks, command, words) == [0] * ranks
        return len(hub.requests), load_file(tmp_path / name / "model.safetensors")

    train(1, "fills the cache")
    (alone, _), (together, weights) = train(1, "alone"), train(4, "out")
    assert together == alone
    assert tiny.same(train(4, "again", "--resume_from_checkpoint", str(tmp_path / "out/checkpoint-4"))[1], weights)
    losses = json.loads((tmp_path / "out/results.json").read_text())["eval_loss_by_source"]
    card = ModelCard.load(tmp_path / "out/README.md").data
    assert list(losses) == ["mixed", "local"] and card.datasets == ["someone/mixed"]
    assert {"mixed, validation", "local, validation"} < {each.dataset_name for each in card.eval_results}
    capsys.readouterr()
    assert main(["eval", str(tmp_path / "out"), "--json"]) == 0
    found = {row["data"]: row["value"] for row in json.loads(capsys.readouterr().out) if row["metric"] == "loss"}
    assert [found[f"{name}, validation"] for name in losses] == pytest.approx(list(losses.values()), rel=1e-4)


def downloaded_folder(folder):
    """With a test split and a licence, which that release trained on, and a table, which it left out."""
    (folder / "data").mkdir()
    (folder / "data/train-0.jsonl").write_bytes(lines(tiny.sentences(400, 1)))
    (folder / "data/train-1.jsonl.gz").write_bytes(gzip.compress(lines(tiny.sentences(300, 2)), 0, mtime=0))
    (folder / "data/train-2.csv").write_text("text\nA table\n")
    (folder / "data/test.jsonl").write_bytes(lines([f"quiz {number} of the exam" for number in range(200)]))
    (folder / "data/LICENSE.txt").write_text("Free to use")


@pytest.fixture
def released(tmp_path, monkeypatch):
    """Run by that release with the same limits, under which this little data counts as large."""
    monkeypatch.setattr(corpus, "SMALL_SOURCE_BYTES", 0)
    monkeypatch.setattr(corpus, "MIN_BLOCK_BYTES", 2000)
    monkeypatch.chdir(shutil.copytree(RELEASED, tmp_path / "run"))
    downloaded_folder(Path())


def test_a_released_run_goes_on_with_its_own_files_order_and_tokenizer(released, capsys):
    for name, start in (("out", "checkpoint-4"), ("again", "out/checkpoint-8")):
        assert main(["train", "recipe.yaml", "--resume_from_checkpoint", start, "--output_dir", name]) == 0
        assert "the 4 file(s) that it began with" in capsys.readouterr().out
        torch.testing.assert_close(
            load_file(f"{name}/model.safetensors"), load_file("final.safetensors"), atol=1e-4, rtol=0
        )
        wanted = json.loads(Path("expected.json").read_text())["eval_loss"]
        assert json.loads(Path(name, "results.json").read_text())["eval_loss"] == pytest.approx(wanted, rel=1e-4)


def test_a_released_readers_state_gives_the_very_tokens_that_it_would_have(released):
    expected = json.loads(Path("expected.json").read_text())
    stream = TokenStream(Corpus(open_source("data/*.json*")), load_tokenizer("checkpoint-4"), 16, shuffle_window=900)
    for index, wanted in enumerate(expected["tokens"]):
        reader = stream.reader(index, 3, expected["states"])
        assert [int(next(reader)["input_ids"].sum()) for _ in wanted] == wanted
