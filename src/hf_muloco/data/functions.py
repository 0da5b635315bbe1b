"""Whether a function that a stream calls could carry something from call to call, such as the leftovers of packing."""

import dis
import functools
import inspect
from collections.abc import Iterator, MutableMapping, MutableSequence, MutableSet
from types import ModuleType

import torch
from transformers import PreTrainedTokenizerBase

CHANGEABLE = (MutableSequence, MutableMapping, MutableSet, Iterator)
STATELESS = (str, bytes, int, float, slice, type(None), ModuleType, torch.dtype, PreTrainedTokenizerBase)


def seems_to_remember(function: object, *given: object) -> bool:
    """For a caller that checks the outcome: state that is hidden in another object or function goes unnoticed.

    `given` are further arguments of each call.
    """
    reached = _reached_by(function)
    return reached is None or any(isinstance(each, CHANGEABLE) for each in (*reached, *given))


def is_stateless(*values: object) -> bool:
    """Whether they are all plain values, tokenizers, or functions that reach nothing else."""
    waiting, seen = list(values), set[int]()
    while waiting:
        value = waiting.pop()
        if isinstance(value, STATELESS) or id(value) in seen:
            continue
        seen.add(id(value))
        if (reached := value if isinstance(value, tuple | frozenset) else _reached_by(value)) is None:
            return False
        waiting += reached
    return True


def _reached_by(function: object) -> list[object] | None:
    """What it uses from outside itself. None if it assigns to any of that, or is no plain function."""
    if isinstance(function, functools.partial):
        reached = _reached_by(function.func)
        return None if reached is None else [*reached, *function.args, *function.keywords.values()]
    if not inspect.isfunction(function):
        return [] if function is None else None
    if str(function.__module__).startswith("datasets."):
        return []
    outer_variables = function.__code__.co_freevars
    try:
        reached = [cell.cell_contents for cell in function.__closure__ or ()]
    except ValueError:
        # An outer variable has no value yet.
        return None
    reached += [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
    # Comprehensions and inner functions have code of their own.
    codes = [function.__code__]
    for code in codes:
        codes += filter(inspect.iscode, code.co_consts)
        for each in dis.get_instructions(code):
            if each.opname in ("STORE_GLOBAL", "STORE_ATTR") or (
                each.opname == "STORE_DEREF" and each.argval in outer_variables
            ):
                return None
            if each.opname == "LOAD_GLOBAL" and each.argval in function.__globals__:
                reached.append(function.__globals__[each.argval])
    return reached
