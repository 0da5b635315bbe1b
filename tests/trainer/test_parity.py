"""One table of set-ups under the stock `Trainer`, under ours, with two workers and as two shards."""

import dataclasses
from collections.abc import Callable

import datasets
import peft
import pytest
import safetensors.torch
import torch
import transformers as hf
from torch.utils.data import DistributedSampler, SubsetRandomSampler, WeightedRandomSampler

from hf_muloco.trainer.arguments import MuLoCoTrainingArguments
from hf_muloco.trainer.trainer import MuLoCoTrainer
from tests import tiny, zoo
from tests.ranks import Failure, run_ranks

SHARED = {
    "num_train_epochs": 2,
    "learning_rate": 0.003,
    "lr_scheduler_type": "linear",
    "adam_beta2": 0.99,
    # Some gradients are zero but for rounding, which Adam would blow up to a whole step.
    "adam_epsilon": 1e-5,
    "train_sampling_strategy": "sequential",
    "remove_unused_columns": False,
    "save_strategy": "no",
    "use_cpu": True,
    "disable_tqdm": True,
    "log_level": "error",
    "ddp_timeout": 30,
}
ATTENTION = ["q_proj", "v_proj"]


@dataclasses.dataclass
class SetUp:
    model: str = "llama"
    adapter: Callable | None = None
    data: Callable = list
    sampler: Callable | None = None
    callbacks: Callable = list
    settings: dict = dataclasses.field(default_factory=dict)
    count: int = 16
    #: Otherwise both trainers see the same examples, but each in an order of its own.
    fixed_order: bool = True
    #: Otherwise the loss depends on which examples share a rank's batch.
    per_example: bool = True


def stream(rows, shards=4):
    return datasets.Dataset.from_list(rows).to_iterable_dataset(shards)


class Backwards(torch.utils.data.Sampler):
    """Twice as long as the dataset, and without a length."""

    def __init__(self, rows):
        self.count = len(rows)

    def __iter__(self):
        return (index % self.count for index in reversed(range(2 * self.count)))


def freeze_a_layer(model, **_):
    model.model.layers[0].requires_grad_(False)


def halve_gradients(model, **_):
    model.lm_head.weight.grad.mul_(0.5)


def end_epoch(control, **_):
    control.should_epoch_stop = True


EIGHT_STEPS = {"max_steps": 8}
TABLE = {name: SetUp(name, per_example=name not in ("resnet", "clip")) for name in zoo.MODELS} | {
    "lora": SetUp(adapter=lambda: peft.LoraConfig(r=4, target_modules=ATTENTION, task_type="CAUSAL_LM")),
    "lora with a head": SetUp("bert classifier", lambda: peft.LoraConfig(r=4, task_type="SEQ_CLS")),
    "ia3": SetUp("t5", lambda: peft.IA3Config(task_type="SEQ_2_SEQ_LM")),
    "prompt tuning": SetUp(adapter=lambda: peft.PromptTuningConfig(num_virtual_tokens=3, task_type="CAUSAL_LM")),
    "random sampler": SetUp(settings={"train_sampling_strategy": "random"}, fixed_order=False),
    "grouped by length": SetUp(settings={"train_sampling_strategy": "group_by_length"}, fixed_order=False),
    "no sampler": SetUp(sampler=lambda rows: None),
    "sampler with set_epoch": SetUp(sampler=lambda rows: DistributedSampler(rows, 1, 0)),
    "shorter sampler": SetUp(
        sampler=lambda rows: SubsetRandomSampler(range(12), torch.Generator().manual_seed(3)),
    ),
    "longer sampler": SetUp(
        sampler=lambda rows: WeightedRandomSampler(range(len(rows)), 20, generator=torch.Generator().manual_seed(3)),
    ),
    "sampler without a length": SetUp(sampler=Backwards, count=12, settings=EIGHT_STEPS),
    "uneven accumulation": SetUp(count=28, settings={"gradient_accumulation_steps": 2}),
    "drop last": SetUp(count=19, settings={"dataloader_drop_last": True}),
    "datasets table": SetUp(data=datasets.Dataset.from_list),
    "torch stream": SetUp(data=tiny.Stream, settings=EIGHT_STEPS),
    "stream with skip": SetUp(data=lambda rows: stream(rows).skip(4), settings=EIGHT_STEPS),
    "shuffled stream": SetUp(data=lambda rows: stream(rows).shuffle(seed=1, buffer_size=6), settings=EIGHT_STEPS),
    "uneven files": SetUp(
        data=lambda rows: datasets.concatenate_datasets([stream(rows[:3], 1), stream(rows[3:], 1)]),
        settings=EIGHT_STEPS,
    ),
    "freezing callback": SetUp(callbacks=lambda: [tiny.At("on_step_end", freeze_a_layer, [2])]),
    "gradient callback": SetUp(callbacks=lambda: [tiny.At("on_pre_optimizer_step", halve_gradients)]),
    "epoch-ending callback": SetUp(
        callbacks=lambda: [tiny.At("on_step_end", end_epoch, [2])], count=24, settings=EIGHT_STEPS
    ),
    "checkpointing and smoothing": SetUp(settings={"gradient_checkpointing": True, "label_smoothing_factor": 0.1}),
}


def build(set_up):
    net = zoo.model(set_up.model)
    return peft.get_peft_model(net, set_up.adapter()) if set_up.adapter else net


def make_trainer(folder, set_up, classes=(MuLoCoTrainer, MuLoCoTrainingArguments), batch=4, **settings):
    trainer_class, arguments = classes
    rows = zoo.rows(set_up.model, set_up.count)
    if set_up.sampler:
        trainer_class = type("Own", (trainer_class,), {"_get_train_sampler": lambda *_: set_up.sampler(rows)})
    args = arguments(str(folder), per_device_train_batch_size=batch, **SHARED | set_up.settings | settings)
    given = {"train_dataset": set_up.data(rows), "callbacks": set_up.callbacks()}
    return trainer_class(build(set_up), args, zoo.Collator(), **given)


@pytest.mark.parametrize("name", TABLE)
def test_adamw_sees_the_examples_and_reaches_the_weights_of_the_stock_trainer(tmp_path, name):
    set_up = TABLE[name]
    stock = make_trainer(tmp_path, set_up, (hf.Trainer, hf.TrainingArguments))
    ours = make_trainer(tmp_path, set_up, method="adamw")
    expected, found = trained_inputs(stock), trained_inputs(ours)
    assert ours.state.global_step == stock.state.global_step
    assert sorted(found) == sorted(expected)
    if set_up.fixed_order:
        assert found == expected
        assert gap(ours.model, stock.model, set_up) < 1e-3


def trained_inputs(trainer):
    """The first input of each example that reaches the model."""
    seen, step = [], trainer.training_step

    def noting(model, inputs, *rest):
        seen.extend(next(iter(inputs.values())).flatten(1).tolist())
        return step(model, inputs, *rest)

    trainer.training_step = noting
    trainer.train()
    return seen


def floats(net):
    weights = net if isinstance(net, dict) else tiny.weights(net)
    return {name: tensor for name, tensor in weights.items() if tensor.is_floating_point()}


def gap(found, expected, set_up):
    return tiny.relative_gap(floats(found), floats(expected), floats(build(set_up)))


def reload(folder, set_up):
    start = zoo.model(set_up.model)
    if set_up.adapter:
        return peft.PeftModel.from_pretrained(start, folder)
    if isinstance(start, hf.PreTrainedModel) and set_up.model != "llama with shared layers":
        return type(start).from_pretrained(folder)
    # The config knows nothing of what was tied by hand.
    for path in folder.glob("model*.safetensors"):
        start.load_state_dict(safetensors.torch.load_file(path), strict=False)
    return start


def outputs(net, set_up):
    return net.eval()(**zoo.Collator()(zoo.rows(set_up.model, 4)))["loss"].item()


def whole_life(folder, name, workers):
    """Train, save, and resume mid-round. Returns the weights, and whether the resumed run has the same."""
    set_up = TABLE[name]
    settings = {"num_workers": workers, "sync_interval": 2, "batch": 2, "save_strategy": "steps", "save_steps": 3}
    trainer = make_trainer(folder, set_up, **settings)
    trainer.train()
    trainer.save_model(folder / "saved")
    resumed = make_trainer(folder / "resumed", set_up, **settings | {"save_strategy": "no"})
    resumed.train(folder / "checkpoint-3")
    weights = tiny.weights(trainer.model)
    with trainer.global_weights(), torch.no_grad():
        loss = outputs(trainer.model, set_up)
    return weights, tiny.weights(resumed.model), loss, trainer.state.global_step


def all_set_ups(rank, folder, workers):
    results = {}
    for name in TABLE:
        try:
            results[name] = whole_life(folder / name, name, workers)
        except Exception as error:
            results[name] = Failure(error)
    return results


@pytest.fixture(scope="module", params=[2, 1], ids=["2 workers", "2 shards"])
def launched(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("parity")
    return request.param, folder, run_ranks(2, all_set_ups, folder, request.param, timeout=550)


@pytest.mark.parametrize("name", TABLE)
@pytest.mark.slow
def test_two_ranks_train_save_resume_and_reload_as_one_process_does(launched, tmp_path, name):
    (workers, folder, ranks), set_up = launched, TABLE[name]
    assert not isinstance(ranks[0][name], Failure), ranks[0][name]
    weights, resumed, loss, steps = ranks[0][name]
    assert tiny.same(weights, resumed) and tiny.same(weights, ranks[1][name][0])
    assert outputs(reload(folder / name / "saved", set_up), set_up) == pytest.approx(loss, rel=1e-5)
    assert outputs(reload(folder / name / f"checkpoint-{steps}", set_up), set_up) == pytest.approx(loss, rel=1e-5)
    assert loss != pytest.approx(outputs(build(set_up), set_up), rel=1e-5)
    if workers == 2 or (set_up.per_example and name != "grouped by length"):
        alone = make_trainer(tmp_path, set_up, num_workers=workers, sync_interval=2, batch=4 // workers)
        alone.train()
        assert gap(weights, alone.model, set_up) < 1e-2
