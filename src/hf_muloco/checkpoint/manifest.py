"""The file that makes a folder a checkpoint: it is written last, and lists every other file with its checksum."""

import hashlib
import json
import os
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

MANIFEST_NAME = "muloco_checkpoint.json"
# Version 2 only adds checkpoints that follow a closing outer step. The others are still written as version 1.
FORMAT, VERSION = "hf-muloco-checkpoint", 2
# What the stock `Trainer` leaves in each of its checkpoints.
STOCK_FILES = ("training_args.bin", "optimizer.pt", "scheduler.pt", "optimizer.bin")


class CheckpointError(ValueError):
    """A checkpoint cannot be written, or cannot be used for this run."""


class NewerFormatError(CheckpointError):
    """A later release wrote this. It is not damaged, so it must not be skipped or overwritten."""


@dataclass
class Manifest:
    """What `muloco_checkpoint.json` holds.

    Args:
        id: The save's own name.
        step: The inner step after which it was written.
        num_workers: K.
        num_shards: Shards of each tensor.
        files: What the checkpoint consists of.
        run: Everything else.

    Example:
        ```python
        config = MuLoCoGemmaConfig.from_size("150m", vocab_size=256, num_hidden_layers=1, hidden_size=64)
        rows = [{"input_ids": ids, "labels": ids} for ids in torch.randint(256, (16, 8))]
        args = MuLoCoTrainingArguments("out", num_workers=2, sync_interval=2, max_steps=2)
        MuLoCoTrainer(MuLoCoGemmaForCausalLM(config), args, train_dataset=rows).train()
        print(Manifest.read(pathlib.Path("out/checkpoint-2")).run["weights_step"])
        ```
    """

    #: The same on every disk, and new for every save, so that parts of different saves are never mixed.
    id: str
    step: int
    num_workers: int
    num_shards: int
    #: Size and SHA-256 of each file of the checkpoint, on whichever disk.
    files: dict[str, dict[str, Any]]
    #: What is not a tensor: settings, schedule, data positions and counters.
    run: dict[str, Any]

    def write(self, folder: Path) -> None:
        content = {"format": FORMAT, "version": 2 if self.run.get("closed") else 1, **asdict(self)}
        (folder / MANIFEST_NAME).write_text(json.dumps(content | {"sha256": _digest(content)}, indent=1), "utf-8")
        flush(folder / MANIFEST_NAME)

    @classmethod
    def read(cls, folder: Path) -> "Manifest":
        try:
            content = json.loads((folder / MANIFEST_NAME).read_bytes())
        except (FileNotFoundError, NotADirectoryError):
            if is_stock_checkpoint(folder):
                raise CheckpointError(
                    "it is from the stock Trainer, and has no workers' state to resume. To start a new run from its "
                    f"weights, load them with from_pretrained({str(folder)!r}), and call train() without "
                    "resume_from_checkpoint and with another output_dir"
                ) from None
            raise CheckpointError(f"{MANIFEST_NAME} is missing" if folder.is_dir() else "no such folder") from None
        except (OSError, ValueError) as error:
            raise CheckpointError(f"{MANIFEST_NAME} cannot be read ({error})") from None
        if not isinstance(content, dict) or content.get("format") != FORMAT:
            raise CheckpointError(f"{MANIFEST_NAME} is not a checkpoint's manifest")
        if isinstance(content.get("version"), int) and content["version"] > VERSION:
            raise NewerFormatError(
                f"{folder} has checkpoint format {content['version']}, and this release reads up to {VERSION}. "
                "Upgrade hf-muloco."
            )
        if content.pop("sha256", None) != _digest(content):
            raise CheckpointError(f"{MANIFEST_NAME} does not match its checksum")
        if any(Path(name).is_absolute() or ".." in Path(name).parts for name in content["files"]):
            raise CheckpointError(f"{MANIFEST_NAME} lists a file outside its folder")
        return cls(**{name: content[name] for name in cls.__dataclass_fields__})

    def verify(self, folder: Path, name: str) -> None:
        """Raise unless the file `name` is as it was written."""
        path, expected = folder / name, self.files.get(name)
        if expected is None or not path.is_file():
            raise CheckpointError(f"{name} is missing")
        if path.stat().st_size != expected["size"]:
            raise CheckpointError(f"{name} has {path.stat().st_size} bytes instead of {expected['size']}")
        if describe_file(path) != expected:
            raise CheckpointError(f"{name} does not match its checksum")


def is_stock_checkpoint(folder: Path) -> bool:
    return not (folder / MANIFEST_NAME).exists() and any((folder / name).is_file() for name in STOCK_FILES)


def describe_file(path: Path) -> dict[str, Any]:
    with path.open("rb") as file:
        return {"size": path.stat().st_size, "sha256": hashlib.file_digest(file, "sha256").hexdigest()}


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


def _digest(content: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()
