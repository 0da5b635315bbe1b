"""Declare a setting in one place: its default, its help, the values that it may take, and what a resume does."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, Literal

#: What a setting may be: the rule as an error words it, and its test.
Rule = tuple[str, Callable[[object], bool]]
#: What a resume does if the setting has changed. In an open run, all workers must have the same of both kinds.
OnResume = Literal["refuse", "adjust", None]


def whole_number(least: int, most: float = math.inf) -> Rule:
    text = f"be a whole number, {least} or more" + f", and at most {most:,}" * (most < math.inf)
    return text, lambda value: isinstance(value, int) and least <= value <= most


def number(text: str, holds: Callable[[float], bool]) -> Rule:
    return text, lambda value: isinstance(value, int | float) and holds(value)


NOT_NEGATIVE = number("be a finite number, 0 or more", lambda value: 0 <= value < math.inf)
BELOW_ONE = number("lie in [0, 1)", lambda value: 0 <= value < 1)
SHARE = number("lie in [0, 1]", lambda value: 0 <= value <= 1)
FLAG: Rule = ("be true or false", lambda value: value in (True, False))


class Default(int):
    """A default that can be told from the same number when the user gives it."""

    def __deepcopy__(self, memo: object) -> int:
        """`dataclasses.asdict` then gives a plain number, which YAML and `torch.load` accept."""
        return int(self)


class Help(str):
    """A field's help, which also carries its details: `HfArgumentParser` takes no other kind of metadata."""

    rule: Rule | None = None
    on_resume: OnResume = None


def setting(default: object, text: str, rule: Rule | None = None, on_resume: OnResume = None) -> Any:
    """A dataclass field. If its default is None, then None passes any `rule`."""
    described = Help(text)
    described.rule = rule
    described.on_resume = on_resume
    return dataclasses.field(default=default, metadata={"help": described})


def check_value(field: "dataclasses.Field[object]", value: object, rule: Rule | None = None) -> None:
    """By the given `rule`, or else the field's own."""
    rule = rule or getattr(field.metadata.get("help"), "rule", None)
    if rule and not (value is None and field.default is None):
        text, holds = rule
        if not holds(value):
            raise ValueError(f"{field.name}={value!r} must {text}.")


def names_by_resume(fields: Mapping[str, "dataclasses.Field[object]"], on_resume: OnResume) -> tuple[str, ...]:
    helps = {name: field.metadata.get("help") for name, field in fields.items()}
    return tuple(name for name, text in helps.items() if isinstance(text, Help) and text.on_resume == on_resume)
