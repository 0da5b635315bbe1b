"""A run's global weights as a checkpoint's model files, written from and read into any layout."""

from collections.abc import Mapping
from pathlib import Path

from torch import Tensor, nn

from hf_muloco.checkpoint.manifest import OWN_WEIGHTS_FOLDER, Manifest, as_saved
from hf_muloco.checkpoint.models import ADAPTER_NAME, has_adapter, model_tensors
from hf_muloco.checkpoint.store import Draft
from hf_muloco.checkpoint.tensors import TensorFiles
from hf_muloco.checkpoint.weights import write_weights
from hf_muloco.distributed.buffers import ModelBuffers
from hf_muloco.distributed.layout import Layout
from hf_muloco.distributed.tensors import first_row, whole
from hf_muloco.optim import local_shard


def write_global_weights(
    draft: Draft,
    model: nn.Module,
    layout: Layout,
    shards: Mapping[Tensor, Tensor],
    buffers: Mapping[str, Tensor],
    apart: bool,
) -> None:
    """`shards` has this rank's rows of each trained parameter's global weights.

    With `apart`, they go into a folder of their own, because the model's files have other names for them.
    """
    tensors = model_tensors(model, shards)
    tensors |= {name: buffer for name, buffer in buffers.items() if name in tensors or has_adapter(model)}
    sizes = {name: tensor.numel() * shards.get(tensor, tensor).element_size() for name, tensor in tensors.items()}
    prefix = f"{OWN_WEIGHTS_FOLDER}/" if apart else ""
    write_weights(draft, layout, sizes, lambda name: whole(tensors[name], shards.get(tensors[name])), prefix)


def read_global_weights(
    folder: Path, manifest: Manifest, model: nn.Module, layout: Layout, also: Mapping[Tensor, Tensor] | None = None
) -> None:
    """Load the model's shards and buffers. `also` maps a parameter to an fp32 shard that gets its rows unrounded."""
    buffers = ModelBuffers(model)
    tensors = {name: tensor for name, tensor in model_tensors(model).items() if isinstance(tensor, nn.Parameter)}
    # Embeddings that were resized and left frozen are in the adapter's own file only.
    adapter = [as_saved(folder, name) for name in sorted(manifest.files) if Path(name).name == ADAPTER_NAME][:1]
    with TensorFiles(manifest.weight_files(folder)) as files, TensorFiles(adapter) as fallback:
        for name, tensor in tensors.items():
            source = files if name in files or tensor.requires_grad or not has_adapter(model) else fallback
            if source is files or name in fallback:
                for target in (local_shard(tensor), *([also[tensor]] if also and tensor in also else [])):
                    source.read_into(target, name, first_row(tensor, layout))
        buffers.assign(buffers.pick(files, ""), next(model.parameters()).device)
