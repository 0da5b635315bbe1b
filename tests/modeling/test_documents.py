"""Packed documents stay apart in every model and attention back end, as if each were run alone."""

import math
from unittest import mock

import peft
import pytest
import torch
import transformers as hf
from torch.utils.checkpoint import checkpoint

from hf_muloco.data import PackedDataset, train_tokenizer
from hf_muloco.data.token_stream import to_example
from hf_muloco.evaluation.metric import score
from hf_muloco.modeling import documents
from hf_muloco.modeling.documents import keep_documents_apart
from hf_muloco.modeling.kernels import checked_attention
from tests import tiny, zoo
from tests.modeling import kernels
from tests.ranks import run_ranks

LENGTHS = [[5, 1, 6], [12], [2, 10], [4, 4, 4]]
POSITIONS = torch.stack([torch.cat([torch.arange(n) for n in row]) for row in LENGTHS])
IDS = torch.randint(3, zoo.VOCABULARY, POSITIONS.shape, generator=torch.Generator().manual_seed(0))
SHAPE = zoo.TEXT | {"num_key_value_heads": 1, "head_dim": 8, "initializer_range": 0.3}
MODELS = {
    "ours": lambda: tiny.model(vocab_size=300, num_key_value_heads=1),
    "llama": lambda: hf.LlamaForCausalLM(hf.LlamaConfig(**SHAPE | {"vocab_size": 300})),
    "qwen3": lambda: hf.Qwen3ForCausalLM(hf.Qwen3Config(**SHAPE)),
    "gemma3": lambda: hf.Gemma3ForCausalLM(hf.Gemma3TextConfig(**SHAPE)),
    "gpt-neox": lambda: hf.GPTNeoXForCausalLM(hf.GPTNeoXConfig(**zoo.TEXT, initializer_range=0.3)),
    "lora": lambda: peft.get_peft_model(MODELS["llama"](), peft.LoraConfig(task_type="CAUSAL_LM")),
}
BACK_ENDS = ["eager", "sdpa", "flash_attention_2"]


@pytest.fixture(autouse=True)
def flash_kernels():
    with kernels.flash_attention():
        yield


def build(name, back_end):
    torch.manual_seed(0)
    net = MODELS[name]().eval()
    net.config._attn_implementation_internal = back_end
    return net


def one_by_one(name):
    net = build(name, "eager")
    rows = [
        [net(input_ids=part[None]).logits[0] for part in ids.split(row)] for ids, row in zip(IDS, LENGTHS, strict=True)
    ]
    return net, torch.stack([torch.cat(row) for row in rows])


def packed_rows():
    return [to_example(ids.numpy(), (positions == 0).numpy()) for ids, positions in zip(IDS, POSITIONS, strict=True)]


@pytest.mark.parametrize("extra", [{}, {"use_cache": True}, {"attention_mask": torch.ones_like(IDS)}])
@pytest.mark.parametrize("back_end", BACK_ENDS)
@pytest.mark.parametrize("name", MODELS)
def test_packed_rows_give_the_logits_of_each_document_alone(name, back_end, extra):
    net = build(name, back_end)
    if name != "ours":
        keep_documents_apart(net)
    found = net(input_ids=IDS, position_ids=POSITIONS, **extra).logits
    torch.testing.assert_close(found, one_by_one(name)[1], atol=1e-4, rtol=0)


@pytest.mark.parametrize("name", ["ours", "llama"])
def test_flex_attention_keeps_documents_apart(name):
    net = build(name, "flex_attention")
    keep_documents_apart(net)
    # Uncompiled, it takes the same block mask and needs no compiler.
    with torch.no_grad(), torch.compiler.set_stance("force_eager"):
        found = net(input_ids=IDS, position_ids=POSITIONS).logits
    torch.testing.assert_close(found, one_by_one(name)[1], atol=1e-4, rtol=0)


def test_left_padding_keeps_its_mask():
    net, mask = build("llama", "sdpa"), (torch.arange(12) >= 3).long().expand(4, -1)
    inputs = {"input_ids": IDS, "attention_mask": mask, "position_ids": (mask.cumsum(1) - 1).clamp(min=0)}
    expected = net(**inputs).logits
    keep_documents_apart(net)
    assert torch.equal(net(**inputs).logits, expected)


@pytest.mark.parametrize("back_end", BACK_ENDS)
@pytest.mark.parametrize("name", ["ours", "llama", "lora"])
def test_training_and_evaluation_have_the_loss_and_gradient_of_the_documents_alone(tmp_path, caplog, name, back_end):
    (net, logits), rows = one_by_one(name), packed_rows()
    labels = torch.stack([row["labels"] for row in rows])
    loss = torch.nn.functional.cross_entropy(logits[:, :-1].flatten(0, 1), labels[:, 1:].flatten())
    loss.backward()
    norm = torch.cat([each.grad.flatten() for each in net.parameters() if each.grad is not None]).norm()
    settings = {"num_workers": 1, "per_device_train_batch_size": 4, "logging_steps": 1, "use_cache": True}
    run = tiny.trainer(tmp_path, build(name, back_end), rows, eval_data=rows, max_steps=1, **settings)
    assert run.evaluate()["eval_loss"] == pytest.approx(loss.item(), rel=1e-5)
    run.train()
    assert [run.state.log_history[0][key] for key in ("loss", "grad_norm")] == pytest.approx(
        [loss.item(), norm.item()], rel=1e-4
    )
    assert "packed documents" not in caplog.text


@pytest.mark.parametrize("back_end", BACK_ENDS)
@pytest.mark.parametrize("name", ["ours", "llama"])
def test_the_eval_commands_score_is_that_of_the_documents_alone(name, back_end):
    texts = ["slow links", "few bytes between workers", "workers"] * 3
    dataset, net, nats = PackedDataset(texts, train_tokenizer(texts * 9, 300), 16), build(name, "eager"), []
    for row in dataset:
        cuts = (row["position_ids"] == 0).nonzero()[1:, 0]
        logits = torch.cat([net(input_ids=part[None]).logits[0] for part in row["input_ids"].tensor_split(cuts)])
        each = torch.nn.functional.cross_entropy(logits[:-1], row["labels"][1:], reduction="none")
        nats += each[row["labels"][1:] != -100].tolist()
    assert len(dataset) > 1
    assert score(build(name, back_end), dataset)["loss"] == pytest.approx(math.fsum(nats) / len(nats), rel=1e-5)


JOINING = {
    "mamba": lambda: hf.MambaForCausalLM(hf.MambaConfig(vocab_size=300, hidden_size=16, num_hidden_layers=1)),
    "convolutions": lambda: hf.Lfm2ForCausalLM(hf.Lfm2Config(**SHAPE | {"vocab_size": 300}, full_attn_idxs=[1])),
}


@pytest.mark.parametrize("name", JOINING)
def test_a_model_that_cannot_keep_documents_apart_is_warned_about_if_they_are_packed(tmp_path, caplog, name):
    texts = tiny.sentences(20)
    packed = PackedDataset(texts, train_tokenizer(texts, 300), 16)
    tiny.trained(tmp_path, net=JOINING[name](), max_steps=1)
    assert "packed documents" not in caplog.text
    tiny.trained(tmp_path, net=JOINING[name](), data=packed, max_steps=1)
    score(JOINING[name](), packed)
    assert caplog.text.count("cannot keep packed documents apart") == 2


def train_packed(rank, folder, batch):
    with kernels.flash_attention():
        settings = {"num_workers": 1, "per_device_train_batch_size": batch, "max_steps": 3, "adam_epsilon": 1e-5}
        return tiny.trained(
            folder, net=build("llama", "sdpa" if batch == 4 else BACK_ENDS[2]), data=packed_rows(), **settings
        )


def test_two_shards_under_flash_attention_train_as_one_process_does_under_sdpa(tmp_path):
    start = tiny.weights(build("llama", "sdpa"))
    assert tiny.relative_gap(run_ranks(2, train_packed, tmp_path, 2)[0], train_packed(0, tmp_path, 4), start) < 1e-2


def test_with_a_variable_length_kernel_each_layer_makes_one_call_with_no_empty_document():
    calls = []

    def kernel(*given):
        calls.append(given[3].tolist())
        return kernels.varlen(*given)

    (alone, logits), net = one_by_one("ours"), build("ours", "sdpa")
    with mock.patch.object(documents, "attention_kernel", return_value=kernel):
        found = net(input_ids=IDS, position_ids=POSITIONS).logits
        net(input_ids=IDS, position_ids=(torch.arange(12) % 2).expand(4, -1))
    assert calls[0] == calls[1] and calls[2:] == [list(range(0, 49, 2))] * 2
    gradients = [
        torch.autograd.grad(x.square().mean(), list(m.parameters())) for x, m in ((found, net), (logits, alone))
    ]
    torch.testing.assert_close([found, *gradients[0]], [logits, *gradients[1]], atol=1e-4, rtol=1e-3)


def test_an_attention_kernel_is_used_only_if_it_is_right(caplog):
    def ignores_documents(query, key, value, offsets, longest, scale):
        return kernels.causal(query, key, value, scale)

    def ignores_the_scale(*given):
        return kernels.varlen(*given[:-1], None)

    def check(kernel):
        return checked_attention(kernel, torch.device("cpu"), torch.bfloat16, 16)

    assert check(kernels.varlen) is kernels.varlen and not caplog.text
    assert check(ignores_documents) is None and check(ignores_the_scale) is None
    assert caplog.text.count("results differ") == 2


def test_checking_a_kernel_inside_a_checkpointed_block_leaves_its_backward_pass_alone():
    first = iter([True])

    def block(x):
        if next(first, False):
            assert checked_attention(kernels.varlen, torch.device("cpu"), torch.float32, 16)
        return x.sin()

    x = torch.ones(3, requires_grad=True)
    checkpoint(block, x, use_reentrant=False).sum().backward()
    assert torch.equal(x.grad, x.cos())
