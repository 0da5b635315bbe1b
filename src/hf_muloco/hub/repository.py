"""One branch of a Hub repository, with every request retried and every commit checked, within its quota."""

import fnmatch
import json
import os
import re
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self, TypeVar

from huggingface_hub import CommitInfo, CommitOperationAdd, CommitOperationDelete, HfApi
from huggingface_hub.errors import (
    HfHubHTTPError,
    RemoteEntryNotFoundError,
    RepositoryNotFoundError,
    RevisionNotFoundError,
)
from huggingface_hub.lfs import UploadInfo, post_lfs_batch_info

from hf_muloco.network import (
    START_ATTEMPTS,
    describe_failure,
    http_status,
    is_transient,
    server_message,
    taking_turns,
    with_retries,
)
from hf_muloco.units import format_bytes

T = TypeVar("T")


MAX_FILES_PER_COMMIT = 90
MAX_OBJECT_BYTES = 5 * 10**9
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

    def _call(self, method: str, *positional: object, **keywords: object) -> Any:
        return getattr(HfApi(token=self.token), method)(self.id, *positional, repo_type=self.kind, **keywords)

    def _retried(self, action: Callable[[], T], attempts: int | None = None) -> T:
        def attempt() -> T:
            try:
                return action()
            except json.JSONDecodeError:
                # The client reads the check of a card as JSON, even when a gateway answers in its place.
                raise ConnectionError("the Hub answered with an error page") from None

        return with_retries(attempt, f"A request for {self.id}", attempts)

    def _written(self, action: Callable[[], T], attempts: int | None = None) -> T:
        """The Hub takes one change to a repository at a time."""
        return self._retried(lambda: taking_turns(action), attempts)

    @contextmanager
    def explaining(self, doing: str) -> Iterator[None]:
        """Turn the client's many errors into one line."""
        try:
            yield
        except PushError:
            raise
        except Exception as error:
            reason, said = describe_failure(error), (server_message(error) or "").lower()
            if "storage" in said:
                reason += ". Delete or squash something in this account, or push less with hub_strategy"
            elif http_status(error) in (401, 403) or isinstance(error, RepositoryNotFoundError):
                advice = (
                    "it does not exist or the token has no access (a push needs write access). Run `hf auth login` or "
                    "set HF_TOKEN, and check the owner's name"
                )
                about_access = not said or re.search(
                    "token|credential|right|permission|access|not found|password", said
                )
                reason = f"{advice}{f'. The Hub says: {reason}' if said else ''}" if about_access else reason
            kind = HubDownError if is_transient(error) else PushError
            raise kind(f"Cannot {doing} {self.id}: {reason.rstrip('.')}.") from None

    def create(self, private: bool | None = None, own_data: bool = False) -> Self:
        """Make the repository and the branch if they are missing, and make sure that the token may write there.

        If `private` is None, a repository for what was trained on `own_data` is private, and the Hub decides on others.
        """
        private = True if private is None and own_data else private
        with self.explaining("push to"):
            url = self._retried(lambda: self._call("create_repo", private=private, exist_ok=True), START_ATTEMPTS)
            made = replace(self, id=url.repo_id)
            # `create_repo` is content with an existing repository that this token can only read.
            made.check_access()
            if self.branch != MAIN:
                made._written(made._create_branch, START_ATTEMPTS)
        return made

    def check_access(self) -> Self:
        """Make sure that the token may write to the repository, which exists."""
        with self.explaining("push to"):
            self._retried(lambda: self._call("auth_check", write=True), START_ATTEMPTS)
        return self

    def _create_branch(self) -> None:
        # Not `exist_ok`: the Hub also answers 409 while it is busy with a commit.
        if self.branch not in [branch.name for branch in self._call("list_repo_refs").branches]:
            self._call("create_branch", branch=self.branch)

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
        waiting, info = list(files), None
        with self.explaining("push to"):
            while True:
                names, waiting = waiting[:MAX_FILES_PER_COMMIT], waiting[MAX_FILES_PER_COMMIT:]
                # Made once, so that a file is hashed and uploaded once however often its commit is tried.
                added = [CommitOperationAdd(name, files[name]) for name in names]
                made, done = self._commit_some(added, message, () if waiting else replaces, files)
                info = made or info
                if done and not waiting:
                    return info

    def _commit_some(
        self, added: list[Any], message: str, replaces: Sequence[str], kept: Mapping[str, object]
    ) -> tuple[CommitInfo | None, bool]:
        """One commit with `added` and as many deletions as fit, and whether those were all."""
        deleted = self._deletions(replaces, kept) if replaces else []

        def attempt() -> CommitInfo | None:
            if not (some := (added + deleted)[:MAX_FILES_PER_COMMIT]):
                return None
            try:
                return self._call("create_commit", some, commit_message=message, revision=self.branch)
            except RemoteEntryNotFoundError:
                # Another machine deleted them, or a commit of ours whose reply was lost.
                deleted[:] = self._deletions(replaces, kept)
                raise ConnectionError("the files to delete were gone") from None

        return self._written(attempt), len(added + deleted) <= MAX_FILES_PER_COMMIT

    def _deletions(self, patterns: Sequence[str], kept: Mapping[str, object]) -> list[CommitOperationDelete]:
        """A pattern for all of a folder is one deletion, however many files it has."""
        stale = [
            path
            for path in self._retried(self._paths, START_ATTEMPTS)
            if path not in kept and any(fnmatch.fnmatch(path, p) for p in patterns)
        ]
        folders = [p[:-1] for p in patterns if p.endswith("/*") and not any(path.startswith(p[:-1]) for path in kept)]
        paths = (next((folder for folder in folders if path.startswith(folder)), path) for path in stale)
        return [CommitOperationDelete(path) for path in dict.fromkeys(paths)]

    def storage(self) -> tuple[int, bool]:
        """The bytes that the Hub counts for the whole repository, and whether it is private."""
        with self.explaining("read"):
            info = self._retried(lambda: self._call("repo_info", expand=["usedStorage", "private"]))
        return getattr(info, "used_storage", None) or 0, bool(info.private)

    def has_room_for(self, size: int) -> bool:
        """Whether the Hub would take `size` more bytes. It is asked for leave to upload them, and nothing is sent."""
        sizes = [min(MAX_OBJECT_BYTES, size - start) for start in range(0, size, MAX_OBJECT_BYTES)]
        objects = [UploadInfo(sha256=os.urandom(32), size=size, sample=b"") for size in sizes]

        def ask() -> str:
            try:
                errors = post_lfs_batch_info(objects, self.token, self.kind, self.id)[1]
            except HfHubHTTPError as error:
                if is_transient(error):
                    raise
                # Any other refusal is left for the push itself to meet and to explain.
                return server_message(error) or ""
            return " ".join(error["error"].get("message", "") for error in errors)

        with self.explaining("push to"):
            return not re.search("storage|quota", self._retried(ask), re.I)

    def squash(self, message: str) -> None:
        """Forget the branch's history, so that files which were deleted from it stop counting within 36 hours."""
        with self.explaining("squash the history of"):
            self._written(lambda: self._call("super_squash_history", branch=self.branch, commit_message=message))

    def tag(self, name: str, commit: str) -> None:
        """Point the tag `name` at `commit`, moving it if it exists."""

        def attempt() -> None:
            tags = {tag.name: tag.target_commit for tag in self._call("list_repo_refs").tags}
            if name in tags and tags[name] != commit:
                self._call("delete_tag", tag=name)
            if tags.get(name) != commit:
                self._call("create_tag", tag=name, revision=commit)

        with self.explaining("tag"):
            self._written(attempt)


# Keep room on the Hub for the final model. Nothing that is pushed on the way may take it.

# What a free account may keep in private repositories.
FREE_PRIVATE_BYTES = 100 * 10**9
# The Hub counts what was deleted and squashed for up to this long.
FREEING_SECONDS = 36 * 3600
# Beside its weights a model has a plot and a tokenizer, and its files have headers.
SMALL_FILES_BYTES, HEADER_SHARE = 2**17, 0.01


class StorageBudget:
    """`limit_gb` is what the run may store. None leaves it to the Hub, or to a free account's quota if private."""

    def __init__(self, repository: Repository, model_bytes: int, limit_gb: float | None) -> None:
        self._repository = repository
        self._reserved = int(model_bytes * (1 + HEADER_SHARE)) + SMALL_FILES_BYTES
        self._limit_gb = limit_gb
        #: The time and the size of each push. The Hub's own count lags behind.
        self._pushed: list[tuple[float, int]] = []

    def take(self, size: int, what: str, outstanding: int | None = None) -> None:
        """Count a push of `size` bytes, or raise `PushError` if the final model would not fit beside it.

        `outstanding` is how much of it is still to be uploaded, if other machines have uploaded some.
        """
        needed, now = (size if outstanding is None else outstanding) + self._reserved, time.monotonic()
        used, is_private = self._repository.storage()
        recent = sum(pushed for then, pushed in self._pushed if now - then < FREEING_SECONDS)
        limit = self._limit_gb * 10**9 if self._limit_gb else FREE_PRIVATE_BYTES if is_private else None
        if limit is not None and max(used + needed, recent + size + self._reserved) > limit:
            reason = f"the run may store {format_bytes(limit)}. If your quota is larger, set hub_storage_gb"
        elif not self._repository.has_room_for(needed):
            reason = "the account's storage quota is too full. Delete something in it, or push less with hub_strategy"
        else:
            self._pushed.append((now, size))
            return
        raise PushError(
            f"{what}, of {format_bytes(size)}, is not pushed, since it would leave no room for the final model: "
            f"{reason}. What was deleted counts for up to 36 hours."
        )
