"""The study's main comparison on a GPU, with a larger model and more text: `python -m benchmarks.study.larger`."""

import argparse
import functools
import glob
import itertools
import json
import math
import random
import sysconfig
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from safetensors.torch import load_file, save_file
from torch import Tensor

from benchmarks.measure import DEVICE
from benchmarks.study import stacked, traffic
from benchmarks.study.ledger import Ledger, side_by_side
from benchmarks.study.stacked_model import Batch, summed_losses
from benchmarks.study.tuning import SEEDS, TUNING_SEED, Arm, Outcome, mean_and_spread
from hf_muloco import MuLoCoGemmaConfig, MuLoCoTrainingArguments
from hf_muloco.data.tokenizer import DocumentEncoder, train_tokenizer
from hf_muloco.distributed.mesh import Layout
from hf_muloco.distributed.transport import all_reduce_bytes
from hf_muloco.experiments.loading import empty_model
from hf_muloco.experiments.recipes import Recipe
from hf_muloco.modeling.loss import IGNORE_INDEX
from hf_muloco.scaling.costs import bytes_per_round
from hf_muloco.scaling.planner import coding
from hf_muloco.units import table

WORKERS, LENGTH, VOCABULARY, INTERVAL, TOKENS_PER_PARAMETER = 8, 256, 2048, 30, 20
VALIDATION_ROWS, TOKENIZER_FILES = 2048, 500
# Longer files are mostly tables that a program wrote.
LONGEST_FILE = 100_000
BASELINE, UNCODED = "data-parallel Muon", "fp32"
CODED = ("rotated-2-rescaled", "rotated-1")
#: Both methods try as many settings. Data-parallel training has fewer to choose, and so tries more rates.
GRIDS = {
    BASELINE: {"learning_rate": [0.0078, 0.0156, 0.0313, 0.0625], "inner_momentum": [0.9, 0.5]},
    UNCODED: {"learning_rate": [0.0156, 0.0313], "inner_momentum": [0.9, 0.5], "outer_momentum": [0.5, 0.7]},
}


def model_config(settings: Recipe) -> MuLoCoGemmaConfig:
    width = settings["width"]
    shape = {"hidden_size": width, "intermediate_size": 8 * width // 3 // 32 * 32, "num_attention_heads": width // 64}
    return MuLoCoGemmaConfig(vocab_size=VOCABULARY, num_hidden_layers=settings["layers"], head_dim=64, **shape)


def rows_per_step(settings: Recipe) -> int:
    """Of all workers together."""
    tokens = TOKENS_PER_PARAMETER * empty_model(model_config(settings)).num_parameters()
    return WORKERS * max(1, round(tokens / (settings["max_steps"] * WORKERS * LENGTH)))


def distinct_texts(pattern: str) -> Iterator[str]:
    paths, seen = sorted(glob.glob(pattern, recursive=True)), set()
    random.Random(0).shuffle(paths)
    for path in map(Path, paths):
        text = path.read_text("utf-8", "replace") if path.is_file() and path.stat().st_size <= LONGEST_FILE else ""
        if text and text not in seen:
            seen.add(text)
            yield text


def write_rows(pattern: str, count: int, path: Path) -> None:
    """The first `VALIDATION_ROWS` are held out. No file has text on both sides."""
    texts = distinct_texts(pattern)
    encode = DocumentEncoder(train_tokenizer(itertools.islice(distinct_texts(pattern), TOKENIZER_FILES), VOCABULARY))
    parts = []
    for rows, files_at_once in ((VALIDATION_ROWS, 16), (count, 1024)):
        pieces = []
        while sum(len(tokens) for tokens, _ in pieces) < rows * LENGTH:
            if not (files := list(itertools.islice(texts, files_at_once))):
                raise SystemExit(f"{pattern} has too little text for {count * LENGTH:,} tokens. Give more with --text.")
            pieces.append(encode(files))
        parts.append(
            [np.concatenate(field)[: rows * LENGTH].reshape(rows, LENGTH) for field in zip(*pieces, strict=True)]
        )
    tokens, starts = (torch.from_numpy(np.concatenate(field)) for field in zip(*parts, strict=True))
    save_file({"tokens": tokens, "starts": starts}, path)


@functools.cache
def read_rows(path: Path) -> list[Tensor]:
    """A `Batch`'s fields, each (rows, tokens)."""
    rows, places = load_file(path, device=str(DEVICE)), torch.arange(LENGTH, device=DEVICE)
    ids, starts = rows["tokens"].long(), rows["starts"]
    targets = torch.nn.functional.pad(ids.masked_fill(starts, IGNORE_INDEX)[:, 1:], (0, 1), value=IGNORE_INDEX)
    return [ids, places - (places * starts).cummax(1).values, targets]


def final_loss(settings: Recipe, path: Path, compiled: bool) -> float | None:
    torch.backends.cuda.matmul.fp32_precision = "tf32"
    own = {name: value for name, value in settings.items() if name not in ("width", "layers", "inner_momentum")}
    own |= dict.fromkeys(("muon_momentum", "adam_beta1"), settings["inner_momentum"])
    args = MuLoCoTrainingArguments(str(path.parent), warmup_steps=settings["max_steps"] // 10, use_cpu=True, **own)
    fields = read_rows(path)
    order = torch.randperm(len(fields[0]) - VALIDATION_ROWS, generator=torch.Generator().manual_seed(args.seed))
    steps = (VALIDATION_ROWS + order.to(DEVICE)).view(args.max_steps, args.num_workers, -1)
    batches = (Batch(*(field[rows] for field in fields)) for rows in steps)
    if not (trained := stacked.train(empty_model(model_config(settings)), args, batches, LENGTH, DEVICE, compiled)):
        return None
    held_out = list(map(Batch, *(field[None, :VALIDATION_ROWS].split(128, dim=1) for field in fields)))
    total = sum(summed_losses(trained[0], batch, trained[1]).item() for batch in held_out)
    return round(total / sum(int((batch.targets != IGNORE_INDEX).sum()) for batch in held_out), 5)


def recorded_loss(ledger: Ledger, settings: Recipe, path: Path) -> float:
    return ledger.entry(settings, lambda: {"loss": final_loss(settings, path, ledger.compiled)})["loss"] or math.inf


def run(ledger: Ledger, size: Recipe, path: Path) -> dict[str, Outcome]:
    """Tune the baseline and uncompressed MuLoCo on one seed. The compressed arms take the second one's settings."""

    def losses(runs: list[Recipe]) -> Iterator[float]:
        known = {json.dumps(entry["settings"]) for entry in ledger.entries()}
        if missing := [(ledger, settings, path) for settings in runs if json.dumps(settings) not in known]:
            side_by_side(recorded_loss, missing)
        return (recorded_loss(ledger, settings, path) for settings in runs)

    local = size | {"method": "muloco", "num_workers": WORKERS, "sync_interval": INTERVAL, "outer_learning_rate": 1.0}
    fixed = {BASELINE: size | {"method": "muon"}, UNCODED: local}
    trials = [
        (name, dict(zip(grid, values, strict=True)))
        for name, grid in GRIDS.items()
        for values in itertools.product(*grid.values())
    ]
    found = list(
        zip(losses([fixed[name] | trial | {"seed": TUNING_SEED} for name, trial in trials]), trials, strict=True)
    )
    best = {name: min((each for each in found if each[1][0] == name), key=lambda each: each[0])[1][1] for name in GRIDS}
    arms = [Arm(name, fixed[name], best[name]) for name in GRIDS]
    arms += [Arm(name, local | traffic.CODERS[name] | {"error_feedback_decay": 0.8}, best[UNCODED]) for name in CODED]
    final = losses([arm.fixed | arm.start | {"seed": seed} for arm in arms for seed in SEEDS])
    return {arm.name: Outcome(arm, arm.start, [next(final) for _ in SEEDS]) for arm in arms}


def results_table(outcomes: dict[str, Outcome]) -> str:
    shapes = [each.shape for each in empty_model(model_config(outcomes[BASELINE].settings)).parameters()]
    every_step, rows = all_reduce_bytes(2 * sum(shape.numel() for shape in shapes), WORKERS), []
    for name, each in outcomes.items():
        sent = bytes_per_round(shapes, coding(each.settings)["compressor"], Layout(WORKERS)) / INTERVAL
        fewer, over = (
            ("1x", None)
            if name == BASELINE
            else (f"{every_step / sent:.0f}x", mean_and_spread(each.over(outcomes[BASELINE]), "+.1f"))
        )
        rows.append((name, fewer, mean_and_spread(each.losses), over, *(each.tuned.get(key) for key in GRIDS[UNCODED])))
    return table(("arm", "fewer bytes", "loss", f"% over {BASELINE}", "rate", "inner momentum", "outer momentum"), rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--width", type=int, default=192, help="a multiple of 64; 512 with 8 layers has 27M parameters")
    parser.add_argument("--layers", type=int, default=4)
    parser.add_argument("--max_steps", type=int, default=1800, help="the batch follows, for 20 tokens a parameter")
    parser.add_argument("--text", default=f"{sysconfig.get_path('purelib')}/**/*.py", help="default: installed Python")
    parser.add_argument("--output", type=Path, default=Path("runs/study-larger"), help="one for each text")
    parser.add_argument("--no_compile", action="store_true")
    options = parser.parse_args()
    size = {name: getattr(options, name) for name in ("width", "layers", "max_steps")}
    rows = rows_per_step(size) * options.max_steps
    path = options.output / f"rows-{rows}.safetensors"
    if not path.exists():
        options.output.mkdir(parents=True, exist_ok=True)
        write_rows(options.text, rows, path)
    print(f"{empty_model(model_config(size)).num_parameters():,} parameters, {rows * LENGTH:,} tokens", flush=True)
    ledger = Ledger(options.output / "runs.jsonl", not options.no_compile)
    print(results_table(run(ledger, size, path)))


if __name__ == "__main__":
    main()
