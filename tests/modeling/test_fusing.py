"""The fused head and loss in other people's models, against each model's own loss and gradients."""

import copy

import peft
import pytest
import torch
import transformers as hf
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from transformers.loss import loss_utils

from hf_muloco.modeling import fusing, loss
from hf_muloco.trainer.arguments import MuLoCoTrainingArguments
from hf_muloco.trainer.trainer import MuLoCoTrainer
from tests import tiny, zoo
from tests.ranks import run_ranks

VOCABULARY, ROWS, LENGTH = 301, 8, 25
SHAPE = zoo.TEXT | {"vocab_size": VOCABULARY, "num_key_value_heads": 1, "head_dim": 8, "initializer_range": 0.3}
IDS = torch.randint(3, VOCABULARY, (ROWS, LENGTH), generator=torch.Generator().manual_seed(0))
BATCH = {"input_ids": IDS, "labels": IDS.masked_fill(IDS % 3 == 0, -100)}
EXAMPLES = [{name: rows[place] for name, rows in BATCH.items()} for place in range(ROWS)] * 4


def llama(cls=hf.LlamaForCausalLM, **changes):
    return cls(hf.LlamaConfig(**SHAPE | changes))


def adapted(net, **settings):
    return peft.get_peft_model(net, peft.LoraConfig(task_type="CAUSAL_LM", init_lora_weights=False, **settings))


def with_own_loss():
    net = llama()
    net.loss_function = lambda logits, labels, **_: torch.nn.functional.cross_entropy(logits.mT, labels)
    return net


class Penalised(hf.LlamaForCausalLM):
    def forward(self, **inputs):
        output = super().forward(**inputs)
        output.loss = output.loss + 0.1 * output.logits.logsumexp(-1).square().mean()
        return output


class Banning(hf.LlamaForCausalLM):
    def forward(self, input_ids, labels, **more):
        logits = self.lm_head(self.model(input_ids).last_hidden_state)
        logits[..., :3] = -1e4
        return hf.modeling_outputs.CausalLMOutput(self.loss_function(logits, labels, VOCABULARY, **more), logits)


FUSED = {
    "untied": llama,
    "tied": lambda: llama(tie_word_embeddings=True),
    "gemma3": lambda: hf.Gemma3ForCausalLM(hf.Gemma3TextConfig(**SHAPE)),
    "qwen3": lambda: hf.Qwen3ForCausalLM(hf.Qwen3Config(**SHAPE)),
    "experts": lambda: hf.MixtralForCausalLM(hf.MixtralConfig(**SHAPE, num_local_experts=2, output_router_logits=True)),
    "lora": lambda: adapted(llama()),
    "ours with lora": lambda: adapted(tiny.model(vocab_size=VOCABULARY), target_modules=["q_proj"]),
}
UNFUSED = {
    "capped": lambda: hf.Gemma2ForCausalLM(hf.Gemma2Config(**SHAPE, final_logit_softcapping=2.0)),
    "scaled": lambda: hf.GraniteForCausalLM(hf.GraniteConfig(**SHAPE, logits_scaling=4.0)),
    "biased": lambda: hf.PhiForCausalLM(hf.PhiConfig(**SHAPE)),
    "adapted head": lambda: adapted(llama(), target_modules=["q_proj", "lm_head"]),
    "own loss": with_own_loss,
    "penalised": lambda: llama(Penalised),
    "edited in place": lambda: llama(Banning),
}


def build(name):
    torch.manual_seed(0)
    return (FUSED | UNFUSED)[name]()


class Logits(TorchDispatchMode):
    """Sees the most rows of logits that any operation has written."""

    rows = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        for tensor in tree_leaves(result):
            if type(tensor) is torch.Tensor and VOCABULARY in tensor.shape and 0 not in tensor.stride():
                self.rows = max(self.rows, tensor.numel() // VOCABULARY)
        return result


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(loss, "CHUNK_LOGITS", 64 * VOCABULARY)


def fused_loss(net, inputs=BATCH):
    with fusing.FusedHead(net).without_logits(inputs) as inputs:
        return net(**inputs).loss


@pytest.mark.parametrize("extra", [{}, {"num_items_in_batch": torch.tensor(500)}, {"shift_labels": IDS.flip(1)}])
@pytest.mark.parametrize("name", FUSED | UNFUSED)
def test_the_loss_and_gradients_are_the_models_own(name, extra):
    net, reference = build(name), build(name)
    (expected := reference(**BATCH, **extra).loss).backward()
    with Logits() as held:
        (found := fused_loss(net, BATCH | extra)).backward()
    assert found.item() == pytest.approx(expected.item(), rel=1e-5)
    for ours, theirs in zip(net.parameters(), reference.parameters(), strict=True):
        torch.testing.assert_close(ours.grad, theirs.grad, rtol=1e-4, atol=1e-5)
    assert held.rows == (64 if name in FUSED else ROWS * LENGTH)
    assert torch.equal(copy.deepcopy(net)(**BATCH).logits, reference(**BATCH).logits)


def test_a_loss_that_disagrees_at_the_first_step_is_left_to_the_model(monkeypatch, caplog):
    usual = loss_utils.fixed_cross_entropy
    monkeypatch.setattr(loss_utils, "fixed_cross_entropy", lambda *given, **more: 1.01 * usual(*given, **more))
    net = build("tied")
    assert fused_loss(net) == net(**BATCH).loss
    assert "The model's own is used" in caplog.text


def test_a_hook_that_keeps_the_logits_gets_them():
    net, kept = build("tied"), []
    net.register_forward_hook(lambda module, given, output: kept.append(output.logits))
    fused_loss(net)
    assert torch.equal(kept[0], net(**BATCH).logits)


class Doubled(torch.autograd.Function):
    forward = backward = staticmethod(lambda ctx, tensor: 2 * tensor)


def test_uses_that_cannot_be_served_name_the_way_out():
    net = build("tied")
    with fusing.FusedHead(net).without_logits(BATCH) as inputs:
        late, doubled = net(**inputs).logits, Doubled.apply(net(**inputs).logits)
    for use in (late.sum, doubled.sum().backward):
        with pytest.raises(RuntimeError, match="Set fused_loss=False"):
            use()


def train(rank, folder, name, settings):
    loss.CHUNK_LOGITS, results = 64 * VOCABULARY, []
    for fused in (True, False):
        given = {"per_device_train_batch_size": ROWS, "max_steps": 2, "logging_steps": 1, "num_workers": 1}
        run = tiny.trainer(folder, build(name), EXAMPLES, eval_data=EXAMPLES, fused_loss=fused, **given, **settings)
        with Logits() as held:
            run.train()
            figures = [run.evaluate()["eval_loss"]]
        figures += [line[key] for line in run.state.log_history[:2] for key in ("loss", "grad_norm")]
        results.append((held.rows, figures))
    return results


@pytest.mark.parametrize(("name", "bf16"), [("tied", False), ("untied", True), ("lora", False)])
@pytest.mark.parametrize("ranks", [1, 2])
def test_the_trainer_never_holds_all_logits_unless_told_to(tmp_path, ranks, name, bf16):
    (rows, found), (all_rows, expected) = run_ranks(ranks, train, tmp_path, name, {"bf16": bf16})[0]
    assert (rows, all_rows) == (64, ROWS * LENGTH)
    assert found == pytest.approx(expected, rel=3e-2 if bf16 else 1e-4)


def test_a_subclass_may_differentiate_its_loss_twice(tmp_path):
    class Penalising(MuLoCoTrainer):
        def compute_loss(self, model, inputs, **more):
            value = super().compute_loss(model, inputs, **more)
            return value + torch.autograd.grad(value, model.lm_head.weight, create_graph=True)[0].square().sum()

    results = []
    for fused in (True, False):
        args = MuLoCoTrainingArguments(str(tmp_path), **tiny.DEFAULTS | {"max_steps": 1, "fused_loss": fused})
        Penalising(net := build("untied"), args, train_dataset=EXAMPLES).train()
        results.append(tiny.weights(net))
    assert tiny.same(*results)
