"""One branch of a Hub repository, with every request retried and every commit within the Hub's limits."""

import fnmatch
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self, TypeVar

from huggingface_hub import CommitInfo, CommitOperationAdd, CommitOperationDelete, HfApi
from huggingface_hub.errors import RepositoryNotFoundError, RevisionNotFoundError

from hf_muloco.network import START_ATTEMPTS, http_status, is_transient, with_retries, without_secrets

T = TypeVar("T")
MAX_FILES_PER_COMMIT = 90
MAIN = "main"
URL = re.compile(r"(?:hf://)?(?:datasets/)?([\w.-]+/[\w.-]+)(?:@([^/]+))?(?:/(.+?))?/?")


class PushError(OSError):
    """The Hub refused a request, or could not be reached."""


class HubDownError(PushError):
    """The Hub gave no answer, or one that says to try again later."""


@dataclass(frozen=True)
class Repository:
    """One branch of a repository on the Hub. Its requests are retried, and their errors explained.

    Args:
        id: `owner/name`.
        kind: `model` or `dataset`.
        branch: A branch, tag or commit.
        token: The default is the one that `hf auth login` stored.

    Example:
        ```python
        repository, path = Repository.parse("hf://owner/name@step-300")
        ```
    """

    id: str
    kind: str = "model"
    branch: str = MAIN
    token: str | None = field(default=None, repr=False)

    @classmethod
    def parse(cls, text: str, kind: str = "model", token: str | None = None) -> tuple[Self, str]:
        """The repository and the path within it, from `[hf://]owner/name[@revision][/path]`."""
        if not (match := URL.fullmatch(text)) or text.startswith("."):
            raise ValueError(f"{text!r} is neither a folder nor a Hub repository such as hf://owner/name.")
        return cls(match[1], kind, match[2] or MAIN, token), match[3] or ""

    def _call(self, method: str, *positional: Any, **keywords: Any) -> Any:
        return getattr(HfApi(token=self.token), method)(self.id, *positional, repo_type=self.kind, **keywords)

    def _retried(self, action: Callable[[], T], attempts: int | None = None) -> T:
        return with_retries(action, f"A request for {self.id}", attempts)

    @contextmanager
    def explaining(self, doing: str) -> Iterator[None]:
        """Turn the client's many errors into one line."""
        try:
            yield
        except PushError:
            raise
        except Exception as error:
            reason = without_secrets(" ".join(str(error).split())[:300] or type(error).__name__)
            if http_status(error) in (401, 403) or isinstance(error, RepositoryNotFoundError):
                reason = (
                    "it does not exist or the token has no access (a push needs write access). Run `hf auth login` or "
                    "set HF_TOKEN, and check the owner's name"
                )
            kind = HubDownError if is_transient(error) else PushError
            raise kind(f"Cannot {doing} {self.id}: {reason.rstrip('.')}.") from None

    def create(self, private: bool | None = None) -> Self:
        """Make the repository and the branch if they are missing, and make sure that the token may write there."""
        with self.explaining("push to"):
            url = self._retried(lambda: self._call("create_repo", private=private, exist_ok=True), START_ATTEMPTS)
            made = replace(self, id=url.repo_id)
            # `create_repo` is content with an existing repository that this token can only read.
            made._retried(lambda: made._call("auth_check", write=True), START_ATTEMPTS)
            if self.branch != MAIN:
                made._retried(lambda: made._call("create_branch", branch=self.branch, exist_ok=True), START_ATTEMPTS)
        return made

    def _paths(self) -> list[str]:
        return self._call("list_repo_files", revision=self.branch)

    def paths(self) -> list[str]:
        """Every file on the branch."""
        with self.explaining("read"):
            return self._retried(self._paths, START_ATTEMPTS)

    def pinned(self) -> Self | None:
        """The branch as it is now, whatever is pushed later. None if there is no such branch."""
        with self.explaining("read"), suppress(RevisionNotFoundError):
            info = self._retried(lambda: self._call("repo_info", revision=self.branch), START_ATTEMPTS)
            return replace(self, branch=info.sha)
        return None

    def download(self, path: str, folder: Path | None = None) -> Path:
        """Fetch one file to `folder / path`, or to the Hub's cache."""
        with self.explaining(f"download {path} from"):
            return Path(
                self._retried(lambda: self._call("hf_hub_download", path, revision=self.branch, local_dir=folder))
            )

    def commit(
        self, files: Mapping[str, Path | bytes], message: str, replaces: Sequence[str] = ()
    ) -> CommitInfo | None:
        """Add `files` in order, and delete the others that match `replaces`. A few files make one atomic commit."""

        def attempt(names: list[str], last: bool) -> tuple[CommitInfo | None, bool]:
            # Listed anew each time: a commit whose reply was lost has happened all the same.
            present = self._paths() if last and replaces else []
            stale = [path for path in present if path not in files and any(fnmatch.fnmatch(path, p) for p in replaces)]
            operations: list[Any] = [CommitOperationAdd(name, files[name]) for name in names]
            operations += [CommitOperationDelete(path) for path in stale]
            if not operations:
                return None, True
            some = operations[:MAX_FILES_PER_COMMIT]
            return self._call("create_commit", some, commit_message=message, revision=self.branch), some == operations

        waiting, info, done = list(files), None, False
        with self.explaining("push to"):
            while waiting or not done:
                names, waiting = waiting[:MAX_FILES_PER_COMMIT], waiting[MAX_FILES_PER_COMMIT:]
                made, done = self._retried(lambda names=names, last=not waiting: attempt(names, last))  # type: ignore[misc]
                info = made or info
        return info

    def tag(self, name: str, commit: str) -> None:
        """Point the tag `name` at `commit`, moving it if it exists."""

        def attempt() -> None:
            tags = {tag.name: tag.target_commit for tag in self._call("list_repo_refs").tags}
            if name in tags and tags[name] != commit:
                self._call("delete_tag", tag=name)
            self._call("create_tag", tag=name, revision=commit, exist_ok=True)

        with self.explaining("tag"):
            self._retried(attempt)
