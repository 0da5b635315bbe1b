"""The flags of the commands that take no recipe."""

import argparse
import math
from argparse import Namespace
from collections.abc import Callable, Sequence
from typing import Any, NoReturn, TypeVar

Number = TypeVar("Number", int, float)


class Parser(argparse.ArgumentParser):
    """Takes `--some-flag` for `--some_flag`, and reports a mistake as one line, like every other error."""

    def __init__(self, command: str, description: str | None) -> None:
        super().__init__(
            f"hf-muloco {command}",
            description=description,
            allow_abbrev=False,
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )

    def parse_known_args(self, args: Sequence[str], namespace: Namespace | None = None) -> Any:  # type: ignore[override]
        words = []
        for word in args:
            flag, *rest = word.partition("=")
            words.append("".join(["--", flag[2:].replace("-", "_"), *rest]) if word.startswith("--") else word)
        return super().parse_known_args(words, namespace)

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}. See `{self.prog} --help`.")


def positive(kind: Callable[[str], Number]) -> Callable[[str], Number]:
    def number(text: str) -> Number:
        if not 0 < (value := kind(text)) < math.inf:
            raise argparse.ArgumentTypeError(f"{text} is not a number above 0")
        return value

    return number
