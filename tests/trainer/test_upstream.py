"""The private names of Transformers and Accelerate that the trainer relies on."""

import inspect

import pytest
from accelerate.utils import operations
from transformers import Trainer

from hf_muloco.trainer import upstream
from hf_muloco.trainer.trainer import MuLoCoTrainer
from tests import tiny

HOOKS = sorted(
    {
        name
        for cls in MuLoCoTrainer.__mro__[: MuLoCoTrainer.__mro__.index(Trainer)]
        for name in vars(cls)
        if callable(getattr(Trainer, name, None)) and not name.startswith("__")
    }
)


def test_no_other_private_method_is_overridden():
    assert [name for name in HOOKS if name.startswith("_")] == sorted(upstream.OVERRIDDEN)


@pytest.mark.parametrize(("owner", "name"), [(Trainer, "_evaluate"), (operations, "_gpu_gather")])
def test_a_private_name_that_is_gone_is_named_with_the_releases_that_have_it(tmp_path, monkeypatch, owner, name):
    monkeypatch.delattr(owner, name)
    with pytest.raises(ImportError, match=f"needs .*{name}, .* pip install 'transformers<"):
        tiny.trainer(tmp_path)


def mismatches(ours, theirs):
    """What a call that suits `theirs` would get wrong in `ours`, by position or by name."""
    ours, theirs = (list(inspect.signature(method).parameters.values()) for method in (ours, theirs))
    positional = [each.name for each in ours if each.kind is each.POSITIONAL_OR_KEYWORD]
    takes_rest = any(each.kind is each.VAR_POSITIONAL for each in ours)
    wanted = [each.name for each in theirs if each.kind is each.POSITIONAL_OR_KEYWORD]
    found = [
        name
        for place, name in enumerate(wanted)
        if positional[place : place + 1] != [name] and not (takes_rest and place >= len(positional))
    ]
    found += [each.name for each in ours[len(wanted) : len(positional)] if each.default is each.empty]
    kinds = {each.kind for each in ours}
    return found + [each.name for each in theirs if each.kind is each.VAR_KEYWORD and each.kind not in kinds]


@pytest.mark.parametrize("name", HOOKS)
def test_our_override_takes_what_trainers_method_takes(name):
    assert mismatches(getattr(MuLoCoTrainer, name), getattr(Trainer, name)) == []


@pytest.mark.parametrize(
    "ours",
    [lambda b, a: 0, lambda a, renamed: 0, lambda a: 0, lambda a, **rest: 0, lambda a, b, needed: 0],
)
def test_that_check_finds_an_argument_that_has_moved_or_been_renamed_or_added(ours):
    assert mismatches(ours, lambda a, b: 0)


def test_a_loaded_model_is_told_from_a_new_one(tmp_path):
    (new := tiny.model()).save_pretrained(tmp_path)
    loaded = type(new).from_pretrained(tmp_path)
    assert upstream.came_from_pretrained(loaded) and all(map(upstream.was_loaded, loaded.parameters()))
    assert not upstream.came_from_pretrained(new) and not any(map(upstream.was_loaded, new.parameters()))
