"""Models that do what sharding, hosting and averaging do not expect."""

import logging
import random

import pytest
import torch
import transformers as hf
from torch import nn
from torch.distributed.tensor import DTensor

from hf_muloco.trainer.other_trainers import MuLoCoSeq2SeqTrainer, MuLoCoSeq2SeqTrainingArguments
from tests import tiny, zoo
from tests.ranks import Failure, run_ranks

PLAIN_ROWS = {"remove_unused_columns": False, "extras": {"data_collator": zoo.Collator()}}


def trainer_for(folder, net, kind, **settings):
    return tiny.trainer(folder, net, zoo.rows(kind, 32), **PLAIN_ROWS | settings)


class Skippable(nn.Module):
    def __init__(self, layer):
        super().__init__()
        self.layer = layer

    def forward(self, hidden, **more):
        return hidden if random.random() < 0.4 else self.layer(hidden, **more)


class Block(nn.Linear):
    pass


class Reordered(hf.PreTrainedModel):
    """Runs one of two blocks, by a rule that cannot be seen from outside."""

    _no_split_modules = ["Block"]

    def __init__(self, place):
        super().__init__(hf.PreTrainedConfig())
        self.blocks, self.place = nn.ModuleList([Block(8, 8), Block(8, 8)]), place

    def forward(self, features, labels):
        return (self.blocks[self.place](features).square().mean(),)


class Routed(nn.Module):
    """Each example picks its own layer, so the ranks use different parameters. One layer is never used."""

    def __init__(self):
        super().__init__()
        self.experts = nn.ModuleList(nn.Linear(8, 8) for _ in range(4))

    def forward(self, features, labels):
        outputs = [self.experts[int(row[0] > 0) + int(row[1] > 1)](row) for row in features]
        return (torch.stack(outputs).square().mean(),)


def with_skippable_layers():
    net = zoo.model("llama")
    net.model.layers = nn.ModuleList(map(Skippable, net.model.layers))
    return net


def with_masked_gradient():
    net = zoo.model("llama")
    net.lm_head.weight.register_hook(lambda gradient: gradient * (torch.arange(len(gradient)) > 9)[:, None])
    return net


def routed():
    torch.manual_seed(0)
    return Routed()


def llava():
    torch.manual_seed(0)
    config = hf.LlavaConfig(
        vision_config=hf.CLIPVisionConfig(**zoo.IMAGES), text_config=hf.LlamaConfig(**zoo.TEXT), image_token_index=1
    )
    return hf.LlavaForConditionalGeneration(config)


def some_with_images():
    """Only the first rank's batches have an image."""
    rows = zoo.rows("clip", 8)
    for row in rows:
        row["labels"] = row["input_ids"].clone()
        row["input_ids"][:4] = 1 if row["id"] % 2 == 0 else 2
        if row["id"] % 2:
            del row["pixel_values"]
    return rows


# How to build each, and the model whose data it takes.
AWKWARD = {
    "opt with layerdrop": (lambda: zoo.model("opt", layerdrop=0.4), "opt"),
    "bart with layerdrop": (lambda: zoo.model("bart", encoder_layerdrop=0.4, decoder_layerdrop=0.4), "bart"),
    "wav2vec2 with layerdrop": (lambda: zoo.model("wav2vec2", layerdrop=0.4), "wav2vec2"),
    "layers that skip themselves": (with_skippable_layers, "llama"),
    "experts": (routed, "plain module"),
    "gradient hook": (with_masked_gradient, "llama"),
}


def attempt(results, name, action):
    try:
        results[name] = action()
    except Exception as error:
        results[name] = Failure(error)


def train_awkward(folder, name, **settings):
    build, kind = AWKWARD[name]
    run = trainer_for(folder, build(), kind, num_workers=1, adam_epsilon=1e-5, max_steps=5, **settings)
    run.train()
    return tiny.weights(run.model), isinstance(next(run.model.parameters()), DTensor)


def train_llava(folder, **settings):
    run = tiny.trainer(folder, llava(), some_with_images(), num_workers=1, max_steps=3, **PLAIN_ROWS | settings)
    run.train()
    return tiny.weights(run.model)


def first_loss(folder, name, **settings):
    run = trainer_for(folder, zoo.model(name), name, num_workers=1, max_steps=2, logging_steps=1, **settings)
    run.train()
    return run.state.log_history[0]["loss"]


def generate(folder, name, batch, workers):
    settings = tiny.DEFAULTS | {"num_workers": workers, "max_steps": 2, "per_device_train_batch_size": batch}
    args = MuLoCoSeq2SeqTrainingArguments(
        str(folder), **settings, predict_with_generate=True, generation_max_length=6, per_device_eval_batch_size=2
    )
    rows = [{key: value for key, value in row.items() if key != "id"} for row in zoo.rows(name)]
    run = MuLoCoSeq2SeqTrainer(zoo.model(name), args, train_dataset=rows)
    run.train()
    written = run.predict(rows[:5]).predictions
    run.save_model()
    return written


def save_directly(folder):
    run = trainer_for(folder, zoo.model("llama"), "llama", num_workers=1, max_steps=1)
    run.train()
    run.model.save_pretrained(folder)


def replicate(folder):
    records = []
    handler = logging.Handler()
    handler.emit = lambda record: records.append(record.getMessage())
    logging.getLogger("hf_muloco").addHandler(handler)
    trainer_for(folder, zoo.model("clip"), "clip", num_workers=1)
    return records


IN_BF16 = ["llama", "bert classifier", "t5", "vit", "resnet", "wav2vec2", "whisper"]


def on_two_ranks(rank, folder):
    results = {}
    for name in AWKWARD:
        attempt(results, name, lambda name=name: [train_awkward(folder, name, num_replicas=n) for n in (1, 2)])
    attempt(results, "llava", lambda: [train_llava(folder, num_replicas=n) for n in (1, 2)])
    for name in IN_BF16:
        attempt(results, f"bf16 {name}", lambda name=name: first_loss(folder, name, bf16=True))
    for name in ("t5", "whisper"):
        attempt(results, f"{name} writes", lambda name=name: generate(folder / name, name, 2, 1))
    attempt(results, "save_pretrained", lambda: save_directly(folder))
    attempt(results, "replicated", lambda: replicate(folder))
    attempt(
        results, "other blocks", lambda: trainer_for(folder, Reordered(rank), "plain module", num_workers=1).train()
    )
    return results


@pytest.fixture(scope="module")
def sharded(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sharded")
    results = run_ranks(2, on_two_ranks, folder, timeout=400)[0]

    def result(name, fails=False):
        assert isinstance(results[name], Failure) == fails, results[name]
        return results[name]

    result.folder = folder
    return result


@pytest.mark.parametrize("name", AWKWARD)
@pytest.mark.slow
def test_ranks_that_run_different_layers_get_what_whole_replicas_get(sharded, name):
    (found, is_sharded), (expected, replicas_are_sharded) = sharded(name)
    assert is_sharded == (name != "gradient hook") and not replicas_are_sharded
    assert tiny.relative_gap(found, expected, tiny.weights(AWKWARD[name][0]())) < 1e-2


@pytest.mark.parametrize("name", ["experts", "gradient hook"])
@pytest.mark.slow
def test_replicas_get_what_one_process_gets_and_an_unused_layer_takes_no_step(sharded, tmp_path, name):
    start, (alone, _) = tiny.weights(AWKWARD[name][0]()), train_awkward(tmp_path, name, per_device_train_batch_size=4)
    for found, _ in sharded(name):
        assert tiny.relative_gap(found, alone, start) < 1e-2
        assert name != "experts" or torch.equal(found["experts.3.weight"], start["experts.3.weight"])


@pytest.mark.slow
def test_a_vision_tower_that_only_one_rank_needs_hangs_nobody(sharded):
    assert tiny.relative_gap(*sharded("llava"), tiny.weights(llava())) < 1e-2


@pytest.mark.parametrize("name", IN_BF16)
@pytest.mark.slow
def test_a_sharded_model_in_bf16_starts_from_the_loss_of_the_plain_model(sharded, name):
    batches = [zoo.Collator()(zoo.rows(name, 4)[rank::2]) for rank in range(2)]
    expected = sum(zoo.model(name)(**batch).loss.item() for batch in batches) / 2
    assert sharded(f"bf16 {name}") == pytest.approx(expected, rel=0.03)


@pytest.mark.parametrize("name", ["t5", "whisper"])
@pytest.mark.slow
def test_a_sharded_model_generates_what_the_saved_one_does_under_the_stock_trainer(sharded, tmp_path, name):
    written, net = sharded(f"{name} writes"), type(zoo.model(name)).from_pretrained(sharded.folder / name)
    args = hf.Seq2SeqTrainingArguments(tmp_path, predict_with_generate=True, generation_max_length=6, use_cpu=True)
    expected = hf.Seq2SeqTrainer(net, args).predict(zoo.rows(name, 5)).predictions
    assert written.tolist() == expected.tolist()


@pytest.mark.slow
def test_save_pretrained_on_a_sharded_model_says_what_to_call(sharded):
    assert "trainer.save_model(folder)" in sharded("save_pretrained", fails=True).message


@pytest.mark.slow
def test_a_model_that_cannot_be_sharded_is_replicated_and_says_why(sharded):
    assert any("logit_scale is a scalar. It is replicated" in line for line in sharded("replicated"))


@pytest.mark.slow
def test_ranks_that_gather_different_blocks_are_stopped_before_the_step(sharded):
    assert "num_replicas=2" in sharded("other blocks", fails=True).message


class Tracking(nn.Module):
    """Subtracts a running mean that it keeps in a buffer, in one of the ways that models do."""

    def __init__(self, how):
        super().__init__()
        torch.manual_seed(0)
        self.how, self.layer = how, nn.Linear(8, 8)
        self.register_buffer("mean", None if how == "starts as None" else torch.zeros(8), persistent=how != "not saved")
        self.register_buffer("count", torch.zeros((), dtype=torch.int64))
        self.register_buffer("mask", torch.tensor([0.1, -torch.inf]))

    def forward(self, features, labels):
        batch = features.mean(0)
        if self.training or self.how == "also in evaluation":
            self.count += 1
            if self.how == "in place":
                self.mean.lerp_(batch, 0.5)
            elif self.how == "through data":
                self.mean.data = self.mean.lerp(batch, 0.5)
            elif self.how == "grows":
                self.mean = torch.cat([self.mean, batch])
            else:
                self.mean = batch if self.mean is None else self.mean.lerp(batch, 0.5)
        outputs = self.layer(features - self.mean.view(-1, 8).mean(0))
        return (outputs.square().mean(), outputs)


WAYS = ["in place", "assigned", "through data", "grows", "starts as None", "not saved", "also in evaluation"]


def track(folder, how, resume=None, **settings):
    held_out = zoo.rows("plain module", 4)
    run = trainer_for(folder, Tracking(how), "plain module", eval_data=held_out, **settings)
    run.train(resume)
    return tiny.weights(run.model), [entry["eval_loss"] for entry in run.state.log_history if "eval_loss" in entry]


EVALUATING = {"eval_strategy": "steps", "eval_steps": 4, "per_device_eval_batch_size": 1}


def track_all(rank, folder):
    results = {how: track(folder, how, **EVALUATING) for how in WAYS}
    results["averaged"] = track(folder, "assigned", average_buffers=True, **EVALUATING)
    return results | {"one worker": track(folder, "assigned", num_workers=1)}


@pytest.fixture(scope="module")
def tracked(tmp_path_factory):
    return run_ranks(2, track_all, tmp_path_factory.mktemp("tracked"))


def running_mean(rows, steps):
    mean = torch.zeros(8)
    for step in steps:
        mean = mean.lerp(torch.stack([row["features"] for row in rows[2 * step : 2 * step + 2]]).mean(0), 0.5)
    return mean


@pytest.mark.parametrize("how", WAYS)
@pytest.mark.slow
def test_hosted_workers_keep_their_own_buffers_as_processes_do(tracked, tmp_path, how):
    weights, losses = track(tmp_path, how, **EVALUATING)
    assert tiny.same(weights, tracked[0][how][0]) and tiny.same(weights, tracked[1][how][0])
    assert tiny.same(weights, track(tmp_path, how)[0]), "evaluating changed the run"
    assert weights["count"] == 7
    if how not in ("not saved", "also in evaluation"):
        assert losses == pytest.approx(tracked[0][how][1], rel=1e-6)


@pytest.mark.parametrize("how", [how for how in WAYS if how != "not saved"])
@pytest.mark.slow
def test_buffers_resume_exactly(tmp_path, how):
    expected, _ = track(tmp_path, how, save_strategy="steps", save_steps=4)
    assert tiny.same(track(tmp_path, how, tmp_path / "checkpoint-4")[0], expected)


@pytest.mark.slow
def test_the_model_ends_with_the_buffers_of_the_first_worker_and_its_first_rank(tracked):
    expected = running_mean(zoo.rows("plain module", 32)[::2], range(7))
    for rank in tracked:
        torch.testing.assert_close([rank[name][0]["mean"] for name in ("assigned", "one worker")], [expected] * 2)


@pytest.mark.slow
def test_floating_point_buffers_are_averaged_at_outer_steps_on_request(tracked, tmp_path):
    rows, mean = zoo.rows("plain module", 32), torch.zeros(8)
    for steps in (range(3), range(3, 6), [6]):
        mean = mean / 2 ** len(steps) + sum(running_mean(rows[worker::2], steps) for worker in range(2)) / 2
    weights, _ = track(tmp_path, "assigned", average_buffers=True)
    torch.testing.assert_close(weights["mean"], mean)
    assert weights["mask"].tolist() == Tracking("assigned").mask.tolist() and weights["count"] == 7
    assert all(tiny.same(weights, rank["averaged"][0]) for rank in tracked)


class Clipping(nn.Linear):
    def __init__(self, in_place):
        torch.manual_seed(0)
        super().__init__(8, 8)
        self.in_place = in_place

    def forward(self, features, labels):
        self.weight.data = self.weight.data.clamp_(-0.2, 0.2) if self.in_place else self.weight.data.clamp(-0.2, 0.2)
        return (super().forward(features).square().mean(),)


@pytest.mark.parametrize("workers", [1, 2])
def test_a_model_that_assigns_to_its_weights_trains_as_one_that_edits_them_in_place(tmp_path, workers):
    runs = [trainer_for(tmp_path, Clipping(each), "plain module", num_workers=workers) for each in (True, False)]
    assert [run.train().global_step for run in runs] == [7, 7]
    assert tiny.same(*(tiny.weights(run.model) for run in runs))


def freeze(rank, folder, step, settings):
    seen = {}

    def callbacks():
        return [
            tiny.At("on_step_end", lambda model, **_: model.model.layers[0].requires_grad_(False), [step]),
            tiny.At("on_step_end", lambda model, **_: seen.update(tiny.weights(model)), [6 if step == 6 else 13]),
        ]

    settings = settings | {"max_steps": 19, "sync_interval": 6}
    final = tiny.trained(folder, callbacks=callbacks(), save_strategy="steps", save_steps=10, **settings)
    resumed = tiny.trained(folder / "again", folder / "checkpoint-10", callbacks=callbacks()[:1], **settings)
    assert tiny.same(resumed, final)
    return {name for name, tensor in final.items() if torch.equal(tensor, seen[name])}


@pytest.mark.parametrize(
    ("processes", "step", "settings"),
    [
        (1, 6, {}),
        (1, 4, {"num_fragments": 2, "sync_delay": 1, "compression": "rotated", "error_feedback": True}),
        (1, 4, {"compression": "statistical"}),
        (1, 4, {"compression": "linear"}),
        (1, 4, {"compression": "topk", "error_feedback": True}),
        (2, 6, {"num_workers": 1}),
    ],
)
@pytest.mark.slow
def test_a_layer_frozen_mid_run_stays_frozen_also_through_a_resume(tmp_path, processes, step, settings):
    unchanged = run_ranks(processes, freeze, tmp_path, step, settings)[0]
    assert unchanged == {name for name in tiny.weights(tiny.model()) if "layers.0." in name}


def unfreeze_later(rank, folder, batch):
    def train_first_layer(wanted):
        return lambda model, **_: model.model.layers[0].requires_grad_(wanted)

    callbacks = [
        tiny.At("on_train_begin", train_first_layer(False)),
        tiny.At("on_step_end", train_first_layer(True), [3]),
    ]
    return tiny.trained(folder, callbacks=callbacks, num_workers=1, per_device_train_batch_size=batch)


def test_a_layer_frozen_in_on_train_begin_can_be_unfrozen_later_also_when_sharded(tmp_path):
    found, name = run_ranks(2, unfreeze_later, tmp_path, 2)[0], "model.layers.0.mlp.up_proj.weight"
    assert tiny.relative_gap(found, unfreeze_later(0, tmp_path, 4)) < 1e-3
    assert not torch.equal(found[name], tiny.weights(tiny.model())[name])


def freeze_alone(rank, folder):
    action = tiny.At("on_step_end", lambda model, **_: model.lm_head.requires_grad_(rank == 0), [1])
    with pytest.raises(RuntimeError, match="frozen other parameters"):
        tiny.trained(folder, callbacks=[action])


def test_workers_that_freeze_different_layers_are_stopped(tmp_path):
    run_ranks(2, freeze_alone, tmp_path)


def test_a_parameter_that_joins_the_optimizer_later_is_refused(tmp_path):
    def unfreeze(model, optimizer, **_):
        optimizer.add_param_group({"params": [model.lm_head.weight.requires_grad_(True)]})

    net = tiny.model()
    net.lm_head.requires_grad_(False)
    with pytest.raises(ValueError, match="freeze it once training has begun"):
        tiny.trained(tmp_path, net=net, callbacks=[tiny.At("on_step_end", unfreeze, [2])])


def test_two_parameters_in_one_memory_are_refused(tmp_path):
    net = zoo.model("llama")
    net.lm_head.weight.data = net.model.embed_tokens.weight.data
    with pytest.raises(ValueError, match="Tie them as one Parameter"):
        tiny.trained(tmp_path, net=net)


def cast_back_and_forth(rank, folder):
    action = tiny.At("on_step_end", lambda model, **_: model.double().float(), [1])
    with pytest.raises(ValueError, match="sharded model was moved or cast during training"):
        tiny.trained(folder, callbacks=[action], num_workers=1)


def test_a_sharded_model_that_gets_other_memory_during_training_is_refused(tmp_path):
    run_ranks(2, cast_back_and_forth, tmp_path)
