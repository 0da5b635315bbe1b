"""Loss, perplexity and bits per byte of a language model, as an `evaluate` metric."""

import logging
import math
from collections.abc import Sequence
from typing import cast

import datasets
import evaluate
import torch
from torch.utils.data import DataLoader, Dataset
from transformers import PreTrainedModel

from hf_muloco.data.chats import ChatDataset, pad_chats
from hf_muloco.data.token_stream import Example, PackedDataset
from hf_muloco.evaluation.history import bits_per_byte
from hf_muloco.modeling import MuLoCoGemmaForCausalLM
from hf_muloco.modeling.documents import joining_warning, joins_documents, keep_documents_apart
from hf_muloco.modeling.fusing import FusedHead
from hf_muloco.modeling.loss import IGNORE_INDEX

logger = logging.getLogger(__name__)
INPUTS = """
Args:
    nats: for each piece of text, the summed negative log-likelihood of its predicted tokens.
    tokens: for each piece, how many tokens were predicted.
    num_bytes: the UTF-8 bytes of all the text.
Returns:
    loss (nats per token), perplexity and bits_per_byte.
"""


class LanguageModelMetric(evaluate.Metric):
    def _info(self) -> evaluate.MetricInfo:
        features = datasets.Features({"nats": datasets.Value("float64"), "tokens": datasets.Value("int64")})
        return evaluate.MetricInfo("Likelihood of text.", citation="", inputs_description=INPUTS, features=features)

    def _compute(self, nats: Sequence[float], tokens: Sequence[int], num_bytes: int) -> dict[str, float]:
        loss = math.fsum(nats) / sum(tokens)
        perplexity = float(torch.tensor(loss, dtype=torch.float64).exp())
        return {"loss": loss, "perplexity": perplexity, "bits_per_byte": bits_per_byte(loss, sum(tokens), num_bytes)}


@torch.no_grad()
def score(model: PreTrainedModel, dataset: PackedDataset | ChatDataset, batch_size: int = 4) -> dict[str, float]:
    """The metric of a causal language model on packed text, or on chats."""
    is_packed = isinstance(dataset, PackedDataset)
    if is_packed and not isinstance(model, MuLoCoGemmaForCausalLM):
        keep_documents_apart(model)
        if joins_documents(model, model.device):
            logger.warning(joining_warning(model))
    head = FusedHead(model)
    losses = []
    counts = []
    for batch in DataLoader(cast(Dataset[Example], dataset), batch_size, collate_fn=None if is_packed else pad_chats):
        if count := int((batch["labels"][:, 1:] != IGNORE_INDEX).sum()):
            with head.without_logits({name: tensor.to(model.device) for name, tensor in batch.items()}) as inputs:
                losses.append(model.eval()(**inputs, use_cache=False).loss * count)
            counts.append(count)
    metric = LanguageModelMetric(keep_in_memory=True)
    return metric.compute(nats=torch.stack(losses).tolist(), tokens=counts, num_bytes=dataset.num_bytes)
