"""Errors that name what is wrong with a source."""

import re
from collections.abc import Iterator


class DataError(ValueError):
    """A dataset, file or tokenizer cannot be used as given."""


def causes(error: BaseException | None) -> Iterator[BaseException]:
    """`error` and everything that led to it."""
    while error is not None:
        yield error
        error = error.__cause__ or (None if error.__suppress_context__ else error.__context__)


def http_status(error: BaseException) -> int | None:
    """The HTTP status behind `error`, whichever client raised it."""
    for cause in causes(error):
        status = getattr(getattr(cause, "response", None), "status_code", None) or getattr(cause, "status", None)
        if isinstance(status, int):
            return status
    return None


def without_secrets(text: object) -> str:
    """`text` without the passwords and query strings of its URLs, which may hold signatures or tokens."""
    return re.sub(r"(://[^\s?'\"]*)\?[^\s'\"]*", r"\1", re.sub(r"://[^/\s@]*:[^/\s@]*@", "://", str(text)))


def hub_error(error: Exception, kind: str, repo: str) -> DataError:
    """Say why the `kind` (dataset, tokenizer or model) called `repo` could not be loaded, and what to do."""
    if any("gated" in f"{type(cause).__name__} {cause}".lower() for cause in causes(error)):
        page = f"https://huggingface.co/{'datasets/' if kind == 'dataset' else ''}{repo}"
        return DataError(
            f"The {kind} {repo!r} is gated. Ask for access at {page}, then run `hf auth login` or set HF_TOKEN on "
            "every machine."
        )
    reason = without_secrets(str(error).strip().split("\n")[0] or type(error).__name__)
    return DataError(
        f"Could not load the {kind} {repo!r} from a local path or the Hub: {reason} If it is private, run "
        "`hf auth login` or set HF_TOKEN."
    )
