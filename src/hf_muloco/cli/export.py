"""Turn a model or checkpoint into a stock Gemma 3 model that loads without hf-muloco, or turn one back.

From the store of an open run, a model of any other type is written as it is.
"""

from collections.abc import Sequence

import torch

from hf_muloco.cli.parsing import Parser, positive
from hf_muloco.hub.export import MAX_SHARD_BYTES, export_model, model_type
from hf_muloco.hub.models import opened_model
from hf_muloco.modeling import MuLoCoGemmaConfig
from hf_muloco.open_run.models import is_store


def main(argv: Sequence[str]) -> None:
    parser = Parser("export", __doc__)
    parser.add_argument(
        "source", help="a model or checkpoint folder, an open run's store, or owner/name[@revision] on the Hub"
    )
    parser.add_argument("destination", help="a new or empty folder")
    parser.add_argument("--dtype", choices=("float32", "bfloat16"), default="float32")
    parser.add_argument("--max_shard_gb", type=positive(float), default=MAX_SHARD_BYTES / 1e9, help="default: 5")
    options = parser.parse_args(argv)
    dtype, limit = getattr(torch, options.dtype), int(options.max_shard_gb * 1e9)
    with opened_model(options.source) as folder:
        convert = not is_store(options.source) or model_type(folder) == MuLoCoGemmaConfig.model_type
        kind = export_model(folder, options.destination, dtype, limit, convert)
    print(f"Wrote a {kind} model to {options.destination}")
