"""The file that makes a folder a checkpoint: it is written last, and lists every other file with its checksum."""

import hashlib
import json
import re
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from hf_muloco import upgrade
from hf_muloco.disk import flush

MANIFEST_NAME = "muloco_checkpoint.json"
FORMAT, VERSION = "hf-muloco-checkpoint", 3
STATE_NAME, STATE_FOLDER = "trainer_state.json", "state"
#: Has the weights under their names in memory, for a model that is published under other names.
OWN_WEIGHTS_FOLDER = "weights"
#: Has each file of tensors that a callback has replaced since the save.
ORIGINALS_FOLDER = f"{STATE_FOLDER}/originals"
WEIGHTS_FILE = re.compile(r"model(-\d+-of-\d+)?\.safetensors")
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

    @property
    def weights_step(self) -> int:
        """The step whose global weights the model files hold. Mid-round it is an earlier one than `step`."""
        return self.run["weights_step"]

    def weight_files(self, folder: Path) -> list[Path]:
        """The files that hold the global weights, under the names that the model has for them in memory."""
        return [as_saved(folder, name) for name in self._weights_in(f"{OWN_WEIGHTS_FOLDER}/") or self._weights_in("")]

    def _weights_in(self, prefix: str) -> list[str]:
        inside = (name for name in self.files if name.startswith(prefix))
        return sorted(name for name in inside if WEIGHTS_FILE.fullmatch(name.removeprefix(prefix)))

    def write(self, folder: Path) -> None:
        content = {"format": FORMAT, "version": VERSION, **asdict(self)}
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
        content["run"] = upgrade.checkpoint(content["run"], content["step"])
        return cls(**{name: content[name] for name in cls.__dataclass_fields__})

    def verify(self, folder: Path, name: str) -> bool:
        """Whether the file `name` is as it was written. If it is not, and a resume depends on that, this raises.

        People edit configs and tokenizers, and a resume takes those from the trainer anyway.
        """
        path, expected = as_saved(folder, name), self.files.get(name)
        if expected is None or not path.is_file():
            problem = "is missing"
        elif path.stat().st_size != expected["size"]:
            problem = f"has {path.stat().st_size} bytes instead of {expected['size']}"
        elif describe_file(path) != expected:
            problem = "does not match its checksum"
        else:
            return True
        if name.endswith(".safetensors") or (name == STATE_NAME and _step_in(path) != self.step):
            raise CheckpointError(f"{name} {problem}")
        return False


def as_saved(folder: Path, name: str) -> Path:
    """Where a checkpoint has its file `name` as it was written."""
    original = folder / ORIGINALS_FOLDER / name
    return original if original.is_file() else folder / name


def _step_in(trainer_state: Path) -> int | None:
    try:
        return json.loads(trainer_state.read_bytes())["global_step"]
    except (OSError, ValueError, KeyError, TypeError):
        return None


def is_stock_checkpoint(folder: Path) -> bool:
    return not (folder / MANIFEST_NAME).exists() and any((folder / name).is_file() for name in STOCK_FILES)


def describe_file(path: Path) -> dict[str, Any]:
    with path.open("rb") as file:
        return {"size": path.stat().st_size, "sha256": hashlib.file_digest(file, "sha256").hexdigest()}


def _digest(content: dict[str, object]) -> str:
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()
