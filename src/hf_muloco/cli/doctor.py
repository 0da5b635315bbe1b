"""`hf-muloco doctor`: check the devices and links that a run would use."""

from collections.abc import Sequence

import torch.distributed as dist

from hf_muloco.experiments.doctor import examine
from hf_muloco.experiments.errors import said_once
from hf_muloco.experiments.recipes import load_recipe
from hf_muloco.experiments.running import resolve_arguments

USAGE = """\
usage: hf-muloco doctor [RECIPE] [--name value ...]

Checks attention, the fused loss, Muon, the compressors, a resume and the compiled step on your devices, measures the
links between workers, and suggests settings. Give it the run's launcher, recipe and flags. The default recipe is
quickstart. It reads no data, and exits with 1 if a check fails."""
#: A recipe's timeout allows for checkpoints of a large model. The flag still overrides this.
TIMEOUT_SECONDS = 180


def main(argv: Sequence[str]) -> None:
    words = list(argv)
    if {"-h", "--help"} & set(words):
        print(USAGE)
        return
    with said_once():
        name = words.pop(0) if words and not words[0].startswith("--") else "quickstart"
        job, args = resolve_arguments(load_recipe(name, ["--ddp_timeout", str(TIMEOUT_SECONDS), *words]))
    failed = examine(job, args)
    if dist.is_initialized():
        dist.barrier()
        dist.destroy_process_group()
    if failed:
        with said_once():
            raise ValueError(f"These checks failed: {', '.join(failed)}.")
