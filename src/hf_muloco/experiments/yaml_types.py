"""Read YAML and flags as text, and give each value the type that its setting declares.

YAML's own typing would make `1e-3` a string and `no` a boolean.
"""

import enum
import re
import types
import typing
from typing import Any

import yaml

MAX_NESTING, MAX_VALUES, MAX_CHARACTERS = 32, 100_000, 2**22
BOOLEANS = {"true": True, "yes": True, "on": True, "1": True, "false": False, "no": False, "off": False, "0": False}
NULLS = ("", "~", "null", "Null", "NULL", "None")
NUMBER = re.compile(r"[-+]?(\d[\d_]*\.?\d*|\.\d+)([eE][-+]?\d{1,3})?")
KINDS = {
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    list: "a list",
    dict: "a mapping",
    str: "text",
}


class Bare(str):
    """Text that was not quoted, and so may stand for a number, a boolean or nothing."""


def _line(mark: Any) -> int:
    return mark.line + 1 if mark else 1


def parse_yaml(text: str, name: str) -> tuple[Any, dict[str, int]]:
    """The document as dicts, lists and text, and the line of each top-level key."""
    try:
        # From the events, which need no recursion, before anything that does.
        depth = 0
        for event in yaml.parse(text, yaml.BaseLoader):
            depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
            if depth > MAX_NESTING:
                raise ValueError(f"{name}, line {_line(event.start_mark)}: nested more than {MAX_NESTING} deep.")
        root = yaml.compose(text, yaml.BaseLoader)
    except yaml.MarkedYAMLError as error:
        line = _line(error.problem_mark or error.context_mark)
        raise ValueError(f"{name}, line {line}: not valid YAML: {error.problem}.") from None
    except yaml.reader.ReaderError as error:
        raise ValueError(
            f"{name}, line {text.count(chr(10), 0, error.position) + 1}: not text: {error.reason}."
        ) from None
    values = characters = 0

    def build(node: yaml.Node, depth: int) -> Any:
        nonlocal values, characters
        values += 1
        characters += len(node.value) if isinstance(node, yaml.ScalarNode) else 0
        if depth > MAX_NESTING or values > MAX_VALUES or characters > MAX_CHARACTERS:
            raise ValueError(
                f"{name} has more than {MAX_VALUES:,} values, {MAX_CHARACTERS:,} characters or {MAX_NESTING} levels, "
                "counting its aliases."
            )
        if isinstance(node, yaml.ScalarNode):
            return node.value if node.style else Bare(node.value)
        if isinstance(node, yaml.SequenceNode):
            return [build(item, depth + 1) for item in node.value]
        mapping = {}
        for key, value in node.value:
            if not isinstance(key, yaml.ScalarNode) or key.value in mapping:
                problem = f"{key.value!r} is set twice" if isinstance(key, yaml.ScalarNode) else "a key must be a name"
                raise ValueError(f"{name}, line {key.start_mark.line + 1}: {problem}.")
            characters += len(key.value)
            mapping[key.value] = build(value, depth + 1)
        return mapping

    document = None if root is None else build(root, 0)
    pairs = root.value if isinstance(root, yaml.MappingNode) else []
    return document, {key.value: key.start_mark.line + 1 for key, _ in pairs}


def guess(value: object) -> Any:
    """The type of a value that no setting declares, such as one inside a mapping."""
    if isinstance(value, dict):
        return {key: guess(item) for key, item in value.items()}
    if isinstance(value, list):
        return [guess(item) for item in value]
    if not isinstance(value, Bare):
        return value
    if value in NULLS or value.lower() in ("true", "false"):
        return BOOLEANS.get(value.lower())
    if NUMBER.fullmatch(value):
        return int(value) if value.lstrip("+-").replace("_", "").isdigit() else float(value)
    return str(value)


def kinds_of(annotation: Any) -> set[type]:
    """The plain types that an annotation allows. An enum is text; another class is given as a mapping."""
    if typing.get_origin(annotation) in (typing.Union, types.UnionType):
        return {kind for member in typing.get_args(annotation) for kind in kinds_of(member)}
    kind = typing.get_origin(annotation) or annotation
    if kind in KINDS or kind is types.NoneType:
        return {kind}
    return {str} if kind is typing.Literal or (isinstance(kind, type) and issubclass(kind, enum.Enum)) else {dict}


def convert(value: object, kinds: set[type]) -> Any:
    """`value` as one of `kinds`, or a ValueError that says what was expected."""
    if isinstance(value, str):
        text = value.strip()
        if types.NoneType in kinds and isinstance(value, Bare) and text in NULLS:
            return None
        if bool in kinds and text.lower() in BOOLEANS and not (str in kinds and text.lower() == "no"):
            return BOOLEANS[text.lower()]
        if kinds & {int, float} and NUMBER.fullmatch(text):
            number = guess(Bare(text))
            if float in kinds or float(number).is_integer():
                return number if float in kinds else int(number)
        if kinds & {list, dict} and isinstance(value, Bare) and text.startswith(("[", "{")):
            return convert(parse_yaml(text, "the value")[0], kinds)
        if str in kinds:
            return str(value)
        if list in kinds:
            return [guess(value)]
    elif type(value) in kinds:
        return guess(value)
    expected = " or ".join(text for kind, text in KINDS.items() if kind in kinds)
    comma = " Write decimals with a point." if float in kinds and isinstance(value, str) and "," in value else ""
    raise ValueError(f"expected {expected}, found {guess(value)!r:.80}.{comma}")
