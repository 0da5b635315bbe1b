"""Where MuLoCo's two classes stand among the bases of a class that also inherits from another trainer or config."""

import copy
import dataclasses
import inspect
import typing
from abc import ABCMeta
from collections.abc import Callable
from typing import Any, TypeVar

Class = TypeVar("Class", bound=type)


class NextToStock(ABCMeta):
    """Puts our class directly above the stock one that it extends, in whichever order the bases are listed.

    Another subclass's overrides then run first and reach ours through `super()`, as they would reach the stock ones.
    In the other order, each method of ours that replaces the stock one would hide that subclass's.
    """

    @property
    def __signature__(cls) -> inspect.Signature:
        """The constructor's. `inspect` would otherwise show that of `__new__`, which takes anything."""
        signature = inspect.signature(cls.__init__)  # type: ignore[misc]
        return signature.replace(parameters=list(signature.parameters.values())[1:])

    def mro(cls) -> list[type]:
        order = super().mro()
        ours = [ancestor for ancestor in order if isinstance(ancestor, NextToStock)][-1]
        order.remove(ours)
        order.insert(order.index(ours.__bases__[0]), ours)
        return order


class MergedFields(NextToStock):
    """Gives a class with several dataclass bases each field as the nearest class that declares it has it.

    Left alone, `dataclass` takes every inherited field from the first base, and so undoes the second's defaults.
    """

    def __new__(
        cls, name: str, bases: tuple[type, ...], namespace: dict[str, object], **keywords: object
    ) -> "MergedFields":
        if sum(map(dataclasses.is_dataclass, bases)) > 1:
            merged = super().__new__(cls, f"{name}Fields", bases, {"__module__": namespace.get("__module__")})
            bases = (_merge_fields(merged),)
        return super().__new__(cls, name, bases, namespace, **keywords)


def _declared(cls: type) -> list[str]:
    return [name for name in vars(cls).get("__annotations__", ()) if name in vars(cls).get("__dataclass_fields__", ())]


def _merge_fields(merged: type) -> type:
    ours: Any = [ancestor for ancestor in merged.__mro__ if isinstance(ancestor, MergedFields)][-1]
    annotations = {}
    for name in _declared(ours):
        owner: Any = next(ancestor for ancestor in merged.__mro__ if name in _declared(ancestor))
        if not isinstance(owner, MergedFields):
            if name not in ours.__bases__[0].__dataclass_fields__:
                raise TypeError(f"{owner.__name__} has a field `{name}`, and so has MuLoCo. Rename it in a subclass.")
            # The other class's rate is tuned for AdamW. It becomes the default for pretrained models only.
            owner = ours if name == "learning_rate" else owner
        annotations[name] = typing.get_type_hints(owner)[name] if owner is not ours else ours.__annotations__[name]
        setattr(merged, name, copy.copy(owner.__dataclass_fields__[name]))
    for owner in merged.__mro__[1 : merged.__mro__.index(ours)]:
        for name in _declared(owner):
            if name not in annotations:
                annotations[name] = typing.get_type_hints(owner)[name]
                setattr(merged, name, copy.copy(owner.__dataclass_fields__[name]))
    merged.__annotations__ = annotations
    return dataclasses.dataclass(merged)


def with_fields_of(config: type) -> Callable[[Class], Class]:
    """Before `dataclass`: give a class those fields of `config` that it lacks. It cannot inherit from a frozen one."""

    def add_fields(cls: Class) -> Class:
        for field in dataclasses.fields(config):
            if not hasattr(cls, field.name):
                cls.__annotations__[field.name] = field.type
                setattr(cls, field.name, dataclasses.field(default=field.default, metadata=field.metadata))
        return cls

    return add_fields


def our_class(trainer: object) -> Any:
    """`MuLoCoTrainer`, among the trainer's classes."""
    return [cls for cls in type(trainer).__mro__ if isinstance(cls, NextToStock)][-1]


def overrides(trainer: object, *names: str) -> bool:
    """Whether the trainer's class has its own version of one of these methods of ours."""
    classes = type(trainer).__mro__
    return any(name in vars(cls) for cls in classes[: classes.index(our_class(trainer))] for name in names)
