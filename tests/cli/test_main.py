"""What the command says when it is asked for help, or is given a name that it does not know."""

import pytest

from hf_muloco.cli.main import COMMANDS, main
from hf_muloco.experiments.recipes import load_recipe


def status_of(*words):
    try:
        return main(words)
    except SystemExit as end:
        return end.code


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_has_help(command, capsys):
    assert status_of(command, "--help") == 0
    assert f"hf-muloco {command}" in capsys.readouterr().out


def test_a_misspelt_command_is_answered_with_the_nearest(capsys):
    assert status_of("stauts") == 2
    assert "'status'" in capsys.readouterr().err


def test_every_recipe_that_is_listed_loads(capsys):
    assert status_of("train", "--list") == 0
    names = capsys.readouterr().out.split()
    assert {"quickstart", "sites", "muloco-416m-k8"} <= set(names) and all(map(load_recipe, names))
