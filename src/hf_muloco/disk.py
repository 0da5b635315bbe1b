"""Small files on a disk: making a write last, and reading text as people save it."""

import codecs
import os
from pathlib import Path

# Make what was written to a disk last.


def flush(path: Path) -> None:
    """Wait until a file, or a folder's list of files, would survive a power cut."""
    if path.is_dir() and os.name == "nt":
        return
    descriptor = os.open(path, os.O_RDONLY if path.is_dir() else os.O_RDWR)
    try:
        os.fsync(descriptor)
    except OSError:
        # Some network file systems cannot flush a folder.
        if not path.is_dir():
            raise
    finally:
        os.close(descriptor)


# Find out how a text file was saved.

# UTF-32 first: its little-endian mark begins with UTF-16's.
MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def detect_encoding(head: bytes, default: str = "utf-8") -> str:
    """The encoding that the first bytes of a file show, or else `default`. A code page is never guessed."""
    for mark, encoding in MARKS:
        if head.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte beside every ASCII character.
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > max(len(head) // 8, 4 * min(even, odd)):
        return "utf-16-le" if odd > even else "utf-16-be"
    return default


def decode_file(raw: bytes, name: str, default: str = "utf-8") -> str:
    """The text of a small file, or a ValueError that names the line that cannot be read."""
    encoding = detect_encoding(raw[:4096], default)
    try:
        return raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = error.object[: error.start].decode(error.encoding, "replace").count("\n") + 1
        raise ValueError(
            f"{name}, line {line}: byte 0x{error.object[error.start]:02x} is not valid {error.encoding}. The file may "
            "use a Windows code page: save it as UTF-8."
        ) from None
