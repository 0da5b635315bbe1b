"""What release 0.1.0 exported is still there, and takes the calls that it took.

`released_names.json` was read from that release: each name with its arguments, and `=` after those that had a default.
Never regenerate it.
"""

import inspect
import json
import pkgutil
from pathlib import Path

import pytest

RELEASED = json.loads(Path(__file__).with_name("released_names.json").read_text("utf-8"))


def takes_the_same_calls(function, released):
    names = [each.rstrip("=") for each in released.split()]
    needed = {each for each in released.split() if not each.endswith("=")}
    now = [each for each in inspect.signature(function).parameters.values() if each.name != "self"]
    now = [each for each in now if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)]
    return [each.name for each in now[: len(names)]] == names and all(
        each.name in needed for each in now if each.default is each.empty
    )


def test_every_released_name_imports_and_takes_its_arguments():
    found = {name: pkgutil.resolve_name(name) for name in RELEASED}
    assert len(found) > 200
    assert [name for name, old in RELEASED.items() if old and not takes_the_same_calls(found[name], old)] == []


@pytest.mark.parametrize("function", [lambda a, c=0: 0, lambda b=0, a=0: 0, lambda a, b: 0, lambda a, b=0, *, c: 0])
def test_that_check_finds_an_argument_that_is_renamed_moved_or_newly_needed(function):
    assert takes_the_same_calls(lambda a, b=0, c=0: 0, "a b=") and not takes_the_same_calls(function, "a b=")
