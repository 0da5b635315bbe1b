"""The final loss under each compressor, over three seeds: `python -m benchmarks.compression_losses`."""

import argparse
from pathlib import Path

from benchmarks.compressors import COMPRESSORS
from benchmarks.small import SEEDS, final_losses, mean_and_spread, recipe
from hf_muloco.units import table

# The settings that drop the most are also run with error feedback.
WITH_FEEDBACK = ("statistical 2", "rotated 2", "topk 10%")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("runs/compression"))
    output = parser.parse_args().output
    rows = [(name, False) for name in COMPRESSORS] + [(name, True) for name in WITH_FEEDBACK]
    runs = [
        recipe(
            output / f"{name.replace(' ', '-')}{'-feedback' * feedback}-seed{seed}",
            compression=COMPRESSORS[name][0],
            compression_bits=COMPRESSORS[name][1],
            error_feedback=feedback,
            seed=seed,
            max_steps=150,
        )
        for name, feedback in rows
        for seed in SEEDS
    ]
    flat = final_losses(runs)
    losses = [flat[start : start + len(SEEDS)] for start in range(0, len(flat), len(SEEDS))]
    # Seed by seed, which takes out most of the noise.
    changes = [[loss - plain for loss, plain in zip(found, losses[0], strict=True)] for found in losses]
    cells = [(*row, *map(mean_and_spread, pair)) for row, *pair in zip(rows, losses, changes, strict=True)]
    print(table(("compressor", "feedback", "final loss", "minus fp32's"), cells))


if __name__ == "__main__":
    main()
