"""Errors that name what is wrong with a source."""

from hf_muloco.network import causes, without_secrets


class DataError(ValueError):
    """A dataset, file or tokenizer cannot be used as given."""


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
