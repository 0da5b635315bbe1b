"""Pick the subcommand, and show an expected error as one line."""

import importlib
import logging
import os
import sys
import traceback
from collections.abc import Sequence

from hf_muloco import __version__
from hf_muloco.units import nearest

COMMANDS = {
    "train": "Train a model from a recipe.",
    "status": "Show how an open run stands.",
    "amend": "Change an open run's length, rates, H, seats or mixture.",
    "pause": "Have an open run's workers finish the round, save and wait.",
    "unpause": "Let a paused run go on.",
    "keygen": "Make a member's keys for sealed runs.",
    "admit": "Add a member to a sealed run.",
    "audit": "Check an open run's log, and list who did what.",
    "evict": "Stop a worker of an open run, and refuse its name.",
    "pin": "Keep an open run as it stands, to come back to.",
    "release": "Let go of pins, or of what rewinds have abandoned.",
    "rewind": "Take an open run back to a kept step.",
    "fork": "Begin a new open run from a store or a checkpoint.",
    "track": "Feed an open run's curves to TensorBoard, trackio or W&B.",
    "doctor": "Check the devices and links that a run would use.",
    "eval": "Measure loss, perplexity, bits per byte and zero-shot accuracy.",
    "export": "Turn a model into a stock Gemma 3 model, or back.",
    "push": "Push a saved model or its pseudogradients to the Hub.",
    "analyze": "Measure saved pseudogradients as the paper does.",
    "sweep": "Run a grid of settings and collect the losses.",
    "fit": "Fit scaling laws and critical batch sizes to a table of losses.",
    "plan": "Estimate a run's settings, memory, traffic and hours.",
    "report": "Compare runs on one HTML page.",
}
#: These are methods of `OpenRun`. Each of the others has a module of its name.
ORDERS = ("amend", "pause", "unpause", "admit", "evict", "pin", "release", "rewind", "fork", "track")
USAGE = "usage: hf-muloco COMMAND [--help]\n\n" + "\n".join(f"  {name:<9}{text}" for name, text in COMMANDS.items())


def show_error(error: BaseException) -> None:
    from hf_muloco.network import without_secrets

    if os.environ.get("HF_MULOCO_TRACEBACK"):
        traceback.print_exception(error)
    print(f"error: {without_secrets(error)}", file=sys.stderr, flush=True)


def main(argv: Sequence[str] | None = None) -> int:
    name, *arguments = list(sys.argv[1:] if argv is None else argv) or ["--help"]
    if name in ("-h", "--help", "--version"):
        print(f"hf-muloco {__version__}" if name == "--version" else USAGE)
        return 0
    if name not in COMMANDS:
        print(f"error: unknown command {name!r}. Did you mean {nearest(name, COMMANDS)!r}?\n{USAGE}", file=sys.stderr)
        return 2
    # Only here, because it imports PyTorch, and `--help` should answer at once.
    from hf_muloco.experiments.errors import EXPECTED_ERRORS

    logging.basicConfig(format="%(levelname)s: %(message)s")
    try:
        if name in ORDERS:
            importlib.import_module("hf_muloco.cli.orders").main(name, arguments)
            return 0
        return importlib.import_module(f"hf_muloco.cli.{name}").main(arguments) or 0
    except KeyboardInterrupt:
        return 130
    except EXPECTED_ERRORS as error:
        show_error(error)
        return 1
