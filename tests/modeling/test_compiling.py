"""The compiled step against the eager one. Most cases trace it and run the graph as it is, which needs no compiler."""

import copy

import peft
import pytest
import torch
from torch._dynamo.utils import counters

from hf_muloco.modeling import documents
from hf_muloco.modeling.compiling import compile_model
from hf_muloco.modeling.documents import attend_documents
from tests import tiny, zoo
from tests.ranks import run_ranks
from tests.sizes import exhaustive

TRACED = {"torch_compile_backend": "aot_eager"}


@pytest.fixture(autouse=True)
def fresh_compiler():
    torch.compiler.reset()
    counters.clear()


def packed(rows, length=12, seed=0):
    generator = torch.Generator().manual_seed(seed)
    ids = torch.randint(tiny.VOCABULARY, (rows, length), generator=generator)
    starts = torch.rand(rows, length, generator=generator) < 0.3
    starts[:, length // 2] = True
    places = torch.arange(length)
    return {
        "input_ids": ids,
        "labels": ids.masked_fill(starts, -100),
        "position_ids": places - (places * starts).cummax(1)[0],
    }


def examples(count=64):
    batch = packed(count)
    return [{name: each[row] for name, each in batch.items()} for row in range(count)]


def loss_and_gradients(call, net, batch):
    loss = call(**batch, skip_logits=True, use_cache=False).loss
    return [loss, *torch.autograd.grad(loss, list(net.parameters()))]


def test_the_attention_operator_is_sdpa_with_a_mask_and_says_the_truth_about_itself():
    numbers = torch.tensor([[0, 0, 0, 1, 2, 2], [0, 0, 0, 0, 0, 0]])
    inputs = [torch.randn(2, 6, 3, 4, dtype=torch.float64, requires_grad=True) for _ in range(3)]
    mask = (numbers[:, None, :, None] == numbers[:, None, None, :]).tril()
    by_head = (each.transpose(1, 2) for each in inputs)
    expected = torch.nn.functional.scaled_dot_product_attention(*by_head, mask, scale=0.3).transpose(1, 2)
    found = attend_documents(*inputs, numbers, 0.3)[0]
    torch.testing.assert_close(*([out, *torch.autograd.grad(out.sin().sum(), inputs)] for out in (found, expected)))
    torch.library.opcheck(attend_documents, (*inputs, numbers, 0.3), test_utils=("test_schema", "test_faketensor"))


@pytest.mark.parametrize("padding", [False, exhaustive(True)])
def test_the_whole_model_is_one_graph_for_any_documents_with_the_fused_loss(padding):
    net = tiny.model(num_key_value_heads=1)
    whole = torch.compile(net, fullgraph=True, backend="aot_eager")
    for seed in range(3):
        batch = packed(2, seed=seed) | ({"attention_mask": torch.ones(2, 12)} if padding else {})
        torch.testing.assert_close(loss_and_gradients(whole, net, batch), loss_and_gradients(net, net, batch))
    assert counters["stats"]["unique_graphs"] == 1


def test_any_shapes_take_a_few_graphs_and_evaluations_take_none():
    net, plain = tiny.model(), tiny.model()
    compile_model(net, {"backend": "eager"})
    with torch.no_grad():
        net(**packed(3), skip_logits=True)
        net.generate(packed(1)["input_ids"], max_new_tokens=2)
    assert not counters["stats"]["unique_graphs"]
    graphs = []
    for seed, shape in enumerate([(4, 12), (3, 12), (2, 9), (1, 9), (1, 14), *((n, 3 * n + 7) for n in range(1, 7))]):
        batch = packed(*shape, seed)
        torch.testing.assert_close(loss_and_gradients(net, net, batch), loss_and_gradients(plain, plain, batch))
        graphs.append(counters["stats"]["unique_graphs"])
    assert 2 <= graphs[0] <= graphs[4] == graphs[-1] <= 8 and not counters["graph_break"]


def test_a_copy_of_a_compiled_model_uses_its_own_weights():
    net, batch = tiny.model(), packed(2)
    compile_model(net, {"backend": "eager"})
    other = copy.deepcopy(net)
    other.load_state_dict(tiny.model(seed=1).state_dict())
    torch.testing.assert_close(other(**batch).loss, tiny.model(seed=1)(**batch).loss)


def test_the_path_of_an_accelerator_without_a_kernel_and_of_dropout_is_a_mask():
    net, batch = tiny.model(attention_dropout=1e-12), packed(2)
    expected = loss_and_gradients(net, net, batch)
    compile_model(net, {"backend": "eager"})
    torch.testing.assert_close(loss_and_gradients(net, net, batch), expected)
    assert not counters["graph_break"]


def test_a_variable_length_kernel_is_called_inside_the_graph(monkeypatch):
    def varlen(query, key, value, offsets, length, scale):
        numbers = (torch.arange(len(query))[:, None] >= offsets).sum(1)
        by_head = (each.transpose(0, 1) for each in (query, key, value))
        mask = (numbers[:, None] == numbers).tril()
        return 2 * torch.nn.functional.scaled_dot_product_attention(*by_head, mask, scale=scale).transpose(0, 1)

    net, batch = tiny.model(rms_norm_eps=1.0), packed(2)
    without = loss_and_gradients(net, net, batch)
    monkeypatch.setattr(documents, "attention_kernel", lambda *_: varlen)
    expected = loss_and_gradients(net, net, batch)
    compile_model(net, {"backend": "eager"})
    torch.testing.assert_close(loss_and_gradients(net, net, batch), expected)
    assert not counters["graph_break"] and not torch.allclose(without[1], expected[1])
    others, graphs = [packed(2, seed=seed) for seed in range(1, 5)], counters["stats"]["unique_graphs"]
    assert len({int((each["position_ids"] == 0).sum()) for each in others}) > 1
    for other in others:
        loss_and_gradients(net, net, other)
    assert counters["stats"]["unique_graphs"] == graphs


MODELS = {
    "ours": tiny.model,
    "lora": lambda: peft.get_peft_model(tiny.model(), peft.LoraConfig(r=2, target_modules=["q_proj", "down_proj"])),
    "llama": lambda: zoo.model("llama", vocab_size=tiny.VOCABULARY),
}


def gap_and_graphs(rank, folder, name, settings):
    """The compiled run's distance from the eager one."""
    results = []
    for mode in ({key: value for key, value in settings.items() if "compile" not in key}, settings):
        net = MODELS[name]()
        start = tiny.weights(net)
        tiny.trainer(folder, net, examples(), max_steps=4, method="diloco", adam_epsilon=1e-4, **mode).train()
        results.append(tiny.weights(net))
    return (
        tiny.relative_gap(results[1], results[0], start),
        counters["stats"]["unique_graphs"],
        dict(counters["graph_break"]),
    )


@pytest.mark.parametrize(
    ("ranks", "name", "settings"),
    [
        (1, "lora", TRACED),
        (2, "ours", TRACED | {"num_workers": 1, "gradient_accumulation_steps": 2}),
        exhaustive(1, "llama", TRACED),
        exhaustive(1, "ours", {"torch_compile": True}),
        exhaustive(2, "lora", TRACED | {"num_workers": 1}),
        exhaustive(4, "ours", {"torch_compile": True, "activation_checkpointing": True}),
    ],
)
@pytest.mark.slow
def test_hosted_sharded_and_lora_runs_compile_without_a_break_and_match_the_eager_run(tmp_path, ranks, name, settings):
    given = (gap_and_graphs, tmp_path, name, settings)
    gap, graphs, breaks = gap_and_graphs(0, *given[1:]) if ranks == 1 else run_ranks(ranks, *given, timeout=400)[0]
    # The trial kernel, a block with and perhaps without a gradient for its input, and the loss.
    assert gap < 1e-3 and 3 <= graphs <= 4 and not breaks


def test_a_machine_without_a_compiler_says_so_and_takes_the_eager_steps(tmp_path, caplog):
    with torch._inductor.config.patch({"cpp.cxx": (str(tmp_path / "no-compiler"),), "force_disable_caches": True}):
        gap, *_ = gap_and_graphs(0, tmp_path, "ours", {"torch_compile": True})
    assert gap == 0 and "trains eagerly" in caplog.text and "No working C++ compiler" in caplog.text
