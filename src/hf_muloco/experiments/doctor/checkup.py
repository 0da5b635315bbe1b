"""Run every check on every rank, and have rank 0 report."""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any

from transformers import PreTrainedConfig

from hf_muloco.distributed.control_group import ControlGroup, all_ranks
from hf_muloco.experiments import loading
from hf_muloco.experiments.doctor import links, numerics, resuming
from hf_muloco.experiments.job import Job
from hf_muloco.open_run.storage.client import open_store
from hf_muloco.open_run.storage.cloud import CloudBucket
from hf_muloco.redaction import without_secrets
from hf_muloco.trainer.arguments import MuLoCoTrainingArguments
from hf_muloco.trainer.open_runs import look_at_store
from hf_muloco.trainer.summary import short_run_settings


def examine(job: Job, args: MuLoCoTrainingArguments) -> list[str]:
    """Print a line for each check and link, and the suggested settings. Returns the checks that failed on any rank."""
    control_group = all_ranks(args)
    layout = args.layout()
    failed = []
    with control_group.raise_on_all_ranks():
        config = loading.model_config(job)

    def say(text: str) -> None:
        if layout.rank == 0:
            print(text, flush=True)

    say(f"{layout.describe()}, on {args.device.type}, in {'bf16' if args.mixed_precision == 'bf16' else 'fp32'}")
    for name, check, remedy in _checks(job, args, control_group):
        problems = {rank: problem for rank, problem in enumerate(control_group.gather(_attempt(check))) if problem}
        if problems:
            failed.append(name)
            say(f"FAIL  {name}, on rank {', '.join(map(str, problems))}: {problems[min(problems)]}\n      {remedy}")
        else:
            say(f"pass  {name}")
    if (
        args.run_store
        and "store" not in failed
        and layout.rank == 0
        and (warning := warn_of_kept_objects(args.run_store))
    ):
        say(f"warn  {warning}")
    found = links.measure_links(layout, control_group)
    for (first, second), round_trip, speed in found:
        say(f"link  workers {first} and {second}: {speed * 8e-6:,.1f} Mbit/s, round trip {round_trip * 1e3:.2f} ms")
    if args.run_store:
        say("This launch is one worker of an open run, and has no link to another.")
    elif found:
        say(_advice(job, args, config, control_group, min(link.bytes_per_second for link in found)))
    else:
        say("There is no link to measure. Start this with the run's launcher and two or more workers.")
    if not found and (better := _outer_settings(args, args.sync_interval)):
        say(f"The paper's outer settings suit longer runs. For this one, try: {_flags(better)}")
    return failed


def _checks(
    job: Job, args: MuLoCoTrainingArguments, control_group: ControlGroup
) -> list[tuple[str, Callable[[], None], str]]:
    back_end, stock = job.attn_implementation, job.model_name_or_path is not None
    checks: list[tuple[str, Callable[[], None], str]] = [
        (
            f"attention ({back_end or 'sdpa'})",
            functools.partial(numerics.check_attention, args, back_end, stock),
            "Choose another attn_implementation: sdpa, or else eager.",
        ),
        (
            "fused loss",
            functools.partial(numerics.check_loss, args),
            "Set fused_loss to false, or uninstall liger-kernel.",
        ),
        ("Muon", functools.partial(numerics.check_muon, args), "Set muon_dtype to float32, and tf32 to false."),
        ("compressors", functools.partial(numerics.check_compressors, args), "Choose another compression."),
        (
            "save and resume",
            functools.partial(resuming.check_resume, args, control_group),
            "See that every rank can write to output_dir. If so, start no long run, and report this output.",
        ),
    ]
    if args.torch_compile:
        check = functools.partial(numerics.check_compiled, args, back_end, stock)
        checks.append(("compiled step", check, "Set torch_compile to false, and report this output."))
    if args.run_store:
        checks.append(("store", functools.partial(_check_store, args), "See docs/guides/open-runs.md on keys."))
    return checks


def _check_store(args: MuLoCoTrainingArguments) -> None:
    if args.process_index == 0:
        look_at_store(args)[0].probe()


def warn_of_kept_objects(address: str) -> str | None:
    bucket = open_store(address).bucket
    if not isinstance(bucket, CloudBucket):
        return None
    cost = (
        "Every delta and mean of the run is then paid for after it is deleted. See docs/guides/open-runs.md on costs."
    )
    if address.startswith("gs://"):
        return (
            f"GCS keeps deleted objects for 7 days, unless soft delete is off, which cannot be seen from here. {cost}"
        )
    with contextlib.suppress(OSError):
        if bucket.is_versioned():
            return f"This bucket is versioned. {cost}"
    return None


def _attempt(check: Callable[[], None]) -> str | None:
    try:
        check()
    except numerics.MismatchError as error:
        return str(error)
    except Exception as error:
        return f"{type(error).__name__}: {' '.join(without_secrets(error).split())}"
    return None


def _advice(
    job: Job,
    args: MuLoCoTrainingArguments,
    config: PreTrainedConfig,
    control_group: ControlGroup,
    bytes_per_second: float,
) -> str:
    parameters = list(loading.empty_model(config, job).parameters())
    shapes = [parameter.shape for parameter in parameters if parameter.requires_grad]
    rows = args.per_device_train_batch_size * args.gradient_accumulation_steps
    flops = 6 * sum(each.numel() for each in parameters) * rows * loading.sequence_length(job.sequence_length, config)
    step_seconds = max(control_group.gather(links.estimate_step_seconds(args, flops)))
    settings = links.suggest(shapes, args.num_workers, args.sync_interval, step_seconds, bytes_per_second)
    flags = _flags(settings | _outer_settings(args, settings["sync_interval"]))
    return f"For the slowest link, and a step estimated at {step_seconds:.2g} s, try: {flags}"


def _outer_settings(args: MuLoCoTrainingArguments, interval: int) -> dict[str, float]:
    is_known = args.has_outer_step and args.max_steps > 0
    return short_run_settings(args, math.ceil(args.max_steps / interval)) if is_known else {}


def _flags(settings: dict[str, Any]) -> str:
    return " ".join(f"--{name} {str(value).lower()}" for name, value in settings.items())
