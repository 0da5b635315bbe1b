"""A team lives with a run on a real S3 server, and workers of an earlier release meet an order."""

import contextlib
import io
import json
import os
import re
import shlex
import subprocess
import sys
import tarfile
import time
from collections import Counter, defaultdict
from pathlib import Path

import pytest
import torch

from hf_muloco import MuLoCoTrainer, MuLoCoTrainingArguments, OpenRun
from hf_muloco.cli.main import main
from hf_muloco.data import Corpus, TokenStream, open_source, train_tokenizer
from hf_muloco.hub.models import read_weights
from hf_muloco.open_run import log as history
from hf_muloco.store import StoreError
from hf_muloco.store.client import open_store
from tests import tiny
from tests.data.test_slices import rest_of_pass
from tests.open_run import launches

ROOT = Path(__file__).parents[2]
TEXTS, WEB = tiny.sentences(5000), 2500
RECIPE = {"num_workers": 3, "min_workers": 3, "sync_interval": 4, "max_steps": 24, "per_device_train_batch_size": 4}
RECIPE |= {"lr_scheduler_type": "constant", "compression": "rotated", "error_feedback": True, "straggler_patience": 1e6}
RECIPE |= {"save_strategy": "steps", "save_steps": 8, "worker_timeout": 20}


def stream_in(folder):
    source = open_source(
        [{"path": str(folder / "web.txt"), "weight": 4}, {"path": str(folder / "code.txt"), "weight": 1}]
    )
    return TokenStream(Corpus(source, 0), train_tokenizer(TEXTS, 300), 24, shuffle_window=2000)


def work(folder, address, name):
    """Every worker runs this, from first to last. It trains up to the rewinds and the step in the file `limit`."""
    journal = (folder / f"journal-{name}.jsonl").open("a", buffering=1)

    class Noting(MuLoCoTrainer):
        def training_step(self, model, inputs, *rest):
            exchange, step = self.muloco.run.diloco.exchange, self.state.global_step + 1
            rewinds = len(exchange.follower.last.standing.rewinds)
            while [rewinds, step] > json.loads((folder / "limit").read_text() or "[]"):
                time.sleep(0.02)
            rate = self.optimizer.param_groups[0]["lr"]
            print(json.dumps([rewinds, step, rate, inputs["input_ids"].tolist()]), file=journal)
            if (folder / f"poison-{name}").exists():
                inputs = inputs | {"labels": torch.randint_like(inputs["labels"], 300)}
            return super().training_step(model, inputs, *rest)

    args = MuLoCoTrainingArguments(folder / name, run_store=address, worker_name=name, **tiny.DEFAULTS | RECIPE)
    trainer = Noting(tiny.model(vocab_size=300), args, train_dataset=stream_in(folder))
    try:
        trainer.train()
    except StoreError as error:
        return str(error)
    return tiny.weights(trainer.model)


def test_three_live_workers_are_extended_joined_remixed_poisoned_evicted_rewound_and_ended_early(tmp_path, s3, capsys):
    for name, own in {"web": TEXTS[:WEB], "code": TEXTS[WEB:]}.items():
        (tmp_path / f"{name}.txt").write_text("\n".join(own), "utf-8")
    run, store = OpenRun(s3), open_store(s3)

    def order(*words):
        capsys.readouterr()
        assert main([words[0], s3, *words[1:]]) == 0
        return capsys.readouterr().out

    def train_into_round_after(step, rewinds=0):
        (tmp_path / "limit").write_text(str([rewinds, step + 2]))

        def is_there():
            [each.is_done() for each in workers.values()]
            return any(each.step == step and each.is_outer_step for each in history.read_entries(store, 1))

        launches.wait_for(is_there, 180)

    with contextlib.ExitStack() as stack:
        (tmp_path / "limit").write_text("[0, 0]")
        workers = {name: stack.enter_context(launches.launch(1, work, tmp_path, s3, name)) for name in "abc"}
        train_into_round_after(8)
        assert "max_steps changes from 24 to 200 after step 12" in order("amend", "--max_steps", "200")
        assert "num_workers changes from 3 to 4 after step 12" in order(
            "amend", "--num_workers", "4", "--min_workers", "4"
        )
        workers["d"] = stack.enter_context(launches.launch(1, work, tmp_path, s3, "d"))
        train_into_round_after(20)
        assert "to web 20.0%, code 80.0% after step 24" in order("amend", "--mixture", "web=1", "code=4")
        train_into_round_after(32)
        assert "Step 32 is kept" in order("pin")
        (tmp_path / "poison-b").touch()
        train_into_round_after(52)
        assert "b looks faulty" in order("status") and [each["name"] for each in run.status()["suspects"]] == ["b"]
        assert [each.name for each in history.read_entries(store, 1)[0].left_out] == ["b"]
        assert "That leaves 3 of min_workers=4" in order("evict", "b")
        order("amend", "--min_workers", "3")
        assert "from step 52 to step 32" in order("rewind", "32")
        train_into_round_after(52, rewinds=1)
        assert "stays at 0.01 at step 56, and ends at 0 at step 68" in order(
            "amend", "--max_steps", "68", "--decay_from", "now"
        )
        (tmp_path / "limit").write_text("[1, 999]")
        results = {name: each.results()[0] for name, each in workers.items()}
    assert "b is evicted" in results.pop("b")
    final, step = read_weights(store)
    assert step == 68 and all(tiny.same(each, final) for each in results.values())
    status = run.status()
    assert (status["state"], status["evicted"]) == ("finished", ["b"])
    assert [each["kind"] for each in status["orders"]] == [*["amend"] * 3, "pin", "evict", "amend", "rewind", "amend"]
    check_data(tmp_path, history.read_entries(store))


def check_data(folder, log):
    """What the counted deltas trained on, and what the seats have yet to read, is all of the data once."""
    trained, rates, stream = {}, {}, stream_in(folder)
    for path in folder.glob("journal-*"):
        for rewinds, step, rate, rows in map(json.loads, path.read_text().splitlines()):
            trained[path.stem.removeprefix("journal-"), rewinds, step] = rows
            rates[step] = rate
    tokens, numbers = Counter(), defaultdict(list)
    for entry in history.current_rounds(log):
        for delta in entry.deltas:
            steps = range(entry.step - delta.steps + 1, entry.step + 1)
            rows = [row for step in steps for row in trained[delta.name, len(entry.standing.rewinds), step]]
            assert len(rows) == delta.sequences == 16
            tokens.update(token for row in rows for token in row)
            starts = (text.split("#") for row in rows for text in stream.encoder.tokenizer.decode(row).split("text|>"))
            numbers[entry.step > 24] += [int(each[1]) for each in starts if len(each) == 3 and not each[0]]
    assert max(Counter(numbers[False] + numbers[True]).values()) == 1
    assert [sum(n >= WEB for n in numbers[late]) / len(numbers[late]) for late in (False, True)] == pytest.approx(
        [0.2, 0.8], abs=0.1
    )
    for own in (own for place in log[-1].places.values() for own in place.position["slices"]):
        tokens.update(rest_of_pass(stream, own))
    assert tokens == Counter(stream.encoder(TEXTS)[0].tolist())
    assert [rates[step] for step in range(57, 69)] == pytest.approx([0.01 * (1 - n / 12) for n in range(12)])


FIRST_RELEASE = "8ee9def"
OLD_WORKER = """
import sys, time, torch, hf_muloco
from hf_muloco import *
from transformers import TrainerCallback
assert not hasattr(hf_muloco, "upgrade")
class Slow(TrainerCallback):
    def on_step_end(self, *rest, **more):
        time.sleep(0.05)
torch.manual_seed(0)
model = MuLoCoGemmaForCausalLM(MuLoCoGemmaConfig(**{shape}))
table = torch.randint(67, (256, 12), generator=torch.Generator().manual_seed(0))
rows = [dict(input_ids=ids, labels=ids) for ids in table]
args = MuLoCoTrainingArguments("old", run_store="store", worker_name="old", **{settings})
MuLoCoTrainer(model, args, train_dataset=rows, callbacks=[Slow()]).train()
"""


def _new_worker(folder):
    ids = torch.randint(67, (256, 12), generator=torch.Generator().manual_seed(0))
    slow = tiny.At("on_step_end", lambda **_: time.sleep(0.05))
    trainer = launches.worker(
        folder, "new", data=[{"input_ids": each, "labels": each} for each in ids], callbacks=[slow], max_steps=9000
    )
    trainer.train()
    return tiny.weights(trainer.model)


@pytest.mark.parametrize(("release", "by_order"), [(FIRST_RELEASE, True), ("255726e", False)])
@pytest.mark.slow
def test_a_worker_of_an_earlier_release_stops_when_this_one_joins_or_gives_an_order(tmp_path, release, by_order):
    archive = subprocess.run(["git", "archive", release, "src"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip("It needs the repository's history.")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(tmp_path, filter="data")
    script = OLD_WORKER.format(shape=tiny.SHAPE, settings=tiny.DEFAULTS | {"max_steps": 9000})
    run, environment = OpenRun(tmp_path / "store"), os.environ | {"PYTHONPATH": str(tmp_path / "src")}
    with subprocess.Popen(
        [sys.executable, "-c", script], cwd=tmp_path, env=environment, stderr=subprocess.PIPE, text=True
    ) as old:
        try:
            launches.wait_for(lambda: list(tmp_path.glob("store/log/*.json")) or old.poll() is not None, 180)
            assert old.poll() is None, old.stderr.read()
            if by_order:
                assert "old runs an earlier release, and stops" in run.amend(outer_momentum=0.1)
            with launches.launch(1, _new_worker, tmp_path) as new:
                errors = old.communicate(timeout=120)[1]
                run.amend(max_steps=run.status()["step"] + 90)
                (weights,) = new.results()
        finally:
            old.kill()
    assert old.returncode and "Upgrade hf-muloco" in errors
    log = launches.log_of(run.address)
    assert {delta.name for each in log[-10:] for delta in each.deltas} == {"new"}
    assert tiny.same(weights, read_weights(open_store(run.address))[0]) and run.status()["state"] == "finished"


@pytest.mark.slow
def test_the_guides_commands_take_a_run_through_its_runbook(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    settings = {"num_workers": 2, "sync_interval": 60, "max_steps": 360, "lr_scheduler_type": "constant"}
    launches.worker(tmp_path, "b", "runs/team", **settings).train()
    guide = (ROOT / "docs/guides/operating.md").read_text("utf-8")
    # That section needs a sealed run, and `tests/sealing/test_store.py` follows it.
    guide = re.sub(r"## A member's key is lost.*?(?=\n## )", "", guide, flags=re.S)
    for line in "".join(re.findall(r"```bash\n(.*?)```", guide, re.S)).splitlines():
        assert main(shlex.split(line, comments=True)[1:]) == 0, capsys.readouterr().err
    exec(re.search(r"```python\n(.*?)```", guide, re.S)[1])
    for store, end in {"runs/anneal": 400, "runs/team": 420}.items():
        launches.worker(tmp_path / str(end), "b", store, **settings).train()
        status = OpenRun(store).status()
        assert (status["state"], status["step"], status["seats"]) == ("finished", end, 3)
        steps = [each["step"] for each in status["kept"]]
        assert steps == sorted(set(steps))
