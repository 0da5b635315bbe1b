"""The flags of the commands that take no recipe."""

import argparse
import math
import sys
from argparse import Namespace
from collections.abc import Callable, Sequence
from typing import Any, NoReturn, TypeVar

from hf_muloco.members import KeyFiles, key_files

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

    def add_adapter_flags(self, can_merge: bool = True) -> None:
        self.add_argument("--base_model", help="an adapter's base, if it is not where the adapter says")
        if can_merge:
            self.add_argument("--merge", action="store_true", help="merge an adapter into its base model")

    def add_member_flags(self) -> None:
        """`keys_of` reads them."""
        self.add_argument("--members", help="for a sealed run, the file that it began with; default: MULOCO_MEMBERS")
        self.add_argument("--member_key", help="for a sealed run, your .key file; default: MULOCO_MEMBER_KEY")

    def add_step_flag(self) -> None:
        self.add_argument(
            "--step", type=int, help="of an open run: one that `status` lists as kept; default: the newest"
        )

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}. See `{self.prog} --help`.")


def keys_of(options: Namespace) -> KeyFiles | None:
    return key_files(options.members, options.member_key)


def show(text: str) -> None:
    """Print text that may have workers' names in any script."""
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "replace").decode(encoding), flush=True)


def positive(kind: Callable[[str], Number]) -> Callable[[str], Number]:
    def number(text: str) -> Number:
        if not 0 < (value := kind(text)) < math.inf:
            raise argparse.ArgumentTypeError(f"{text} is not a number above 0")
        return value

    return number
