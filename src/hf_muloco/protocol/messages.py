"""What workers, orders and `status` say alike about a run."""

import shlex
from collections.abc import Mapping, Sequence

from hf_muloco.protocol.records import Amendment, Pause, log_key


def command(name: str, address: str, *words: object) -> str:
    """One that can be pasted into a shell."""
    return shlex.join(["hf-muloco", name, address, *map(str, words)])


def describe_value(value: object) -> str:
    if isinstance(value, Mapping):
        return ", ".join(f"{name} {share:.1%}" for name, share in value.items())
    return f"{value:g}" if isinstance(value, float) else str(value).lower() if isinstance(value, bool) else str(value)


def describe_pause(pause: Pause, address: str) -> str:
    """Why the run is paused, and the way on."""
    go_on = command("unpause", address)
    if not pause.reason:
        return f"The run is paused at step {pause.step:,}. To let it go on, run: {go_on}"
    back = command("rewind", address, "STEP" if pause.good_step is None else pause.good_step)
    return (
        f"The run has paused itself at step {pause.step:,}, because {pause.reason}.\n"
        f"To go back to its last good snapshot, run: {back}\n"
        f"To go on as it is, run: {go_on}"
    )


def describe_damage(number: int, address: str) -> str:
    rewind = command("rewind", address, "STEP")
    return f"{log_key(number)} is damaged or missing. Restore it, or go back to a kept step before it: {rewind}"


def describe_amendments(amendments: Sequence[Amendment]) -> str:
    return "; ".join(
        f"{name} is {describe_value(value)} after step {amendment.step:,}"
        for amendment in amendments
        for name, value in amendment.settings.items()
    )
