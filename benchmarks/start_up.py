"""How long the package and its command take to start."""

import functools
import subprocess
import sys

from benchmarks.measure import in_turns, report

STARTS = {
    "Trainer": ["-c", "from transformers import Trainer"],
    "import hf_muloco": ["-c", "import hf_muloco"],
    "hf-muloco --help": ["-m", "hf_muloco", "--help"],
}


def start_up() -> None:
    run = functools.partial(subprocess.run, check=True, capture_output=True)
    seconds = in_turns({name: functools.partial(run, [sys.executable, *words]) for name, words in STARTS.items()}, 5)
    stock = seconds.pop("Trainer")
    for name, own in seconds.items():
        report(f"Time of `{name}` over importing Trainer", own, stock)
