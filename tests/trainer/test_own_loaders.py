"""Trainers that replace `get_train_dataloader`, beside the same ones without MuLoCo."""

import statistics
import time

import datasets
import peft
import pytest
import sentence_transformers as st
import torch
import transformers as hf
import trl
from sentence_transformers.sentence_transformer import losses, modules
from torch.utils.data import DataLoader, DistributedSampler

from hf_muloco.trainer.other_trainers import with_muloco
from tests import tiny, zoo
from tests.open_run import launches
from tests.ranks import run_ranks
from tests.sizes import exhaustive
from tests.trainer import test_other_trainers as other

SETTINGS = other.SETTINGS | {"max_steps": 6, "per_device_train_batch_size": 4, "learning_rate": 0.01}
AS_STOCK = {"method": "diloco", "outer_learning_rate": 1, "outer_momentum": 0, "sync_interval": 2}
CLASSES = {
    "grpo": (trl.GRPOTrainer, trl.GRPOConfig),
    "rloo": (trl.RLOOTrainer, trl.RLOOConfig),
    "distillation": (trl.DistillationTrainer, trl.DistillationConfig),
    "embeddings": (st.SentenceTransformerTrainer, st.SentenceTransformerTrainingArguments),
}
ROWS = 16


def prompt(number):
    return " ".join(other.WORDS[2 + each] for each in divmod(number, 8))


def share_of_a(completions, **_):
    return [each.split().count("a") / 4 for each in completions]


def causal(seed=0):
    return zoo.model("llama", seed, vocab_size=len(other.WORDS), pad_token_id=0, eos_token_id=1, initializer_range=0.2)


def encoder(folder):
    if not (folder / "bert").exists():
        torch.manual_seed(0)
        shape = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 16}
        for part in (hf.BertModel(hf.BertConfig(vocab_size=16, **shape)), other.tokenizer()):
            part.save_pretrained(folder / "bert")
    return st.SentenceTransformer(modules=[modules.Transformer(str(folder / "bert")), modules.Pooling(16)])


class SameDraws:
    """The random numbers of a step depend on the step alone, and each batch's prompts are noted."""

    def training_step(self, model, inputs, *rest):
        torch.manual_seed(len(self.seen))
        if isinstance(inputs, list):
            self.seen.append([each["prompt"] for each in inputs])
        else:
            self.seen.append(self.processing_class.batch_decode(inputs["anchor_input_ids"]))
        return super().training_step(model, inputs, *rest)


def make(folder, kind, ours=True, rows=range(ROWS), stream=False, callbacks=None, loss=None, **settings):
    trainer_class, config = map(with_muloco, CLASSES[kind]) if ours else CLASSES[kind]
    trainer_class = type(trainer_class)("Noting", (SameDraws, trainer_class), {})
    folder.mkdir(parents=True, exist_ok=True)
    settings = SETTINGS | {"output_dir": folder / "out"} | settings
    if kind == "embeddings":
        net = encoder(folder)
        torch.manual_seed(1)
        net.add_adapter(peft.LoraConfig(r=2, target_modules=["query", "value"]))
        data = datasets.Dataset.from_list([{"anchor": prompt(n), "positive": prompt(n + 20)} for n in rows])
        given = {"loss": (loss or losses.MultipleNegativesRankingLoss)(net), "eval_dataset": data.select(range(4))}
        settings = {"batch_sampler": "no_duplicates"} | settings
    else:
        net, data = causal(), datasets.Dataset.from_list([{"prompt": prompt(n)} for n in rows])
        lora = peft.LoraConfig(r=4, lora_alpha=16, target_modules="all-linear", task_type="CAUSAL_LM")
        given = {"processing_class": other.tokenizer(), "peft_config": lora, "eval_dataset": data.select(range(4))}
        given |= {"teacher_model": causal(1)} if kind == "distillation" else {"reward_funcs": share_of_a}
        groups = {} if kind == "distillation" else {"num_generations": 4}
        settings = {"max_completion_length": 4} | groups | settings
    data = data.to_iterable_dataset(2) if stream else data
    args = config(**settings | {"output_dir": str(settings["output_dir"])})
    torch.manual_seed(1)
    trainer = trainer_class(model=net, args=args, train_dataset=data, callbacks=callbacks, **given)
    trainer.seen = []
    return trainer


def trained(trainer, resume=None):
    trainer.train(resume)
    return tiny.weights(trainer.model), trainer.seen


@pytest.mark.parametrize(
    ("kind", "settings"),
    [
        *((kind, {"max_steps": -1, "num_train_epochs": 2, "gradient_accumulation_steps": 3}) for kind in CLASSES),
        ("grpo", {"num_iterations": 2, "steps_per_generation": 2, "beta": 0.1}),
        ("grpo", {"stream": True}),
        ("embeddings", {"batch_sampler": "batch_sampler", "max_steps": 9}),
    ],
    ids=str,
)
@pytest.mark.slow
def test_one_worker_with_adamw_and_a_plain_mean_is_the_stock_trainer(tmp_path, kind, settings):
    stock = make(tmp_path, kind, ours=False, **settings)
    start, (expected, batches) = tiny.weights(stock.model), trained(stock)
    weights, seen = trained(make(tmp_path, kind, **AS_STOCK | settings))
    assert seen == batches and tiny.relative_gap(weights, expected, start) < 1e-3


def test_the_best_embeddings_are_loaded_at_the_end(tmp_path):
    best = {
        "eval_strategy": "steps",
        "save_strategy": "steps",
        "eval_steps": 2,
        "save_steps": 2,
        "greater_is_better": True,
    }
    run = make(tmp_path, "embeddings", **AS_STOCK | best, load_best_model_at_end=True)
    weights, _ = trained(run)
    saved = {step: st.SentenceTransformer(str(tmp_path / f"out/checkpoint-{step}")).state_dict() for step in (2, 4, 6)}
    assert [step for step in saved if tiny.same(weights, saved[step])] == [run.state.best_global_step] != [6]


def hold_back(rank, ranks, flag):
    """The second worker stands still until the first has taken all steps of the round."""

    def wait(**_):
        deadline = time.monotonic() + 30
        while not flag.exists():
            assert time.monotonic() < deadline, "the other worker waited for this one"
            time.sleep(0.01)

    return (
        tiny.At("on_step_begin", wait, [2])
        if rank >= ranks
        else tiny.At("on_optimizer_step", lambda **_: flag.touch(), [4])
    )


def two_workers(rank, folder, ranks):
    found = {}
    for kind in CLASSES:
        shared = {"num_workers": 2, "sync_interval": 4, "max_steps": 8, "per_device_train_batch_size": 4 // ranks}
        shared |= {"output_dir": folder / kind, "save_strategy": "steps", "save_steps": 5, "eval_strategy": "steps"}
        shared |= {"eval_steps": 8}
        found[kind] = trained(
            make(folder, kind, callbacks=[hold_back(rank, ranks, folder / f"{kind} is there")], **shared)
        )
        resumed = make(folder, kind, **shared)
        resumed.seen = found[kind][1][:5]
        found[kind, "resumed"] = trained(resumed, str(folder / kind / "checkpoint-5"))
    found["stream"] = trained(make(folder, "grpo", stream=True, **shared | {"output_dir": folder / "stream"}))
    return found


@pytest.fixture(scope="module", params=[1, exhaustive(2)], ids=["one rank each", "two ranks each"])
def launched(request, tmp_path_factory):
    encoder(folder := tmp_path_factory.mktemp("loaders"))
    return folder, run_ranks(2 * request.param, two_workers, folder, request.param, timeout=400)


def batches_of_workers(results, case):
    ranks = len(results) // 2
    of_worker = ([each[case][1] for each in results[first : first + ranks]] for first in (0, ranks))
    return [[[row for part in step for row in part] for step in zip(*own, strict=True)] for own in of_worker]


@pytest.mark.parametrize("case", [*CLASSES, "stream"])
@pytest.mark.slow
def test_silent_workers_keep_the_trainers_batches_on_parts_that_make_up_the_data(launched, case):
    _, results = launched
    assert all(tiny.same(each[case][0], results[0][case][0]) for each in results)
    first, second = batches_of_workers(results, case)
    group = 1 if case in ("distillation", "embeddings") else 4
    assert {len(batch) for batch in first + second} == {4} and {len(set(batch)) for batch in first + second} == {
        4 // group
    }
    parts = [{row for batch in own for row in batch} for own in (first, second)]
    assert parts[0].isdisjoint(parts[1]) and parts[0] | parts[1] == set(map(prompt, range(ROWS)))


@pytest.mark.parametrize("kind", CLASSES)
@pytest.mark.slow
def test_a_resume_ends_on_the_same_batches_and_bits(launched, kind):
    for each in launched[1]:
        assert each[kind, "resumed"][1] == each[kind][1] and tiny.same(each[kind, "resumed"][0], each[kind][0])


@pytest.mark.slow
def test_a_checkpoint_of_embeddings_loads_as_that_model(launched):
    folder, results = launched
    loaded = st.SentenceTransformer(str(folder / "embeddings" / "checkpoint-8")).state_dict()
    assert tiny.same(loaded, results[0]["embeddings"][0])


def in_open_run(folder, name, own_data):
    found = {}
    for kind in CLASSES:
        given = {"run_store": str(folder / f"store of {kind}"), "worker_name": name, "num_workers": 2, "min_workers": 2}
        rows = range(name == "b", ROWS, 2) if own_data else range(ROWS)
        given |= {"sync_interval": 4, "max_steps": 8, "own_data": own_data, "output_dir": folder / name / kind}
        found[kind] = trained(make(folder / name, kind, rows=rows, **given))
    return found


@pytest.mark.parametrize("own_data", [exhaustive(False), True])
@pytest.mark.slow
def test_an_open_run_ends_where_the_fixed_one_does(launched, tmp_path, own_data):
    if len(results := launched[1]) > 2:
        pytest.skip("Two ranks draw other completions than one.")
    first, second = launches.together(*((1, in_open_run, tmp_path, name, own_data) for name in "ab"))
    for kind in CLASSES:
        start = tiny.weights(make(tmp_path, kind).model)
        assert tiny.same(first[kind][0], second[kind][0])
        assert sorted(each[kind][1] for each in (first, second)) == sorted(each[kind][1] for each in results)
        assert tiny.relative_gap(first[kind][0], results[0][kind][0], start) < 1e-2


def rewards(rank, folder, settings):
    given = {"max_steps": 40, "learning_rate": 0.02} | settings
    trainer = make(folder / str(rank), "grpo", ours="num_workers" in settings, **given)
    trainer.train()
    logged = [entry["reward"] for entry in trainer.state.log_history if "reward" in entry]
    return statistics.fmean(logged[:5]), statistics.fmean(logged[-5:])


@pytest.mark.slow
def test_grpos_reward_rises_with_two_workers_as_under_stock(tmp_path):
    before, after = rewards(0, tmp_path / "stock", {"per_device_train_batch_size": 16})
    ours = run_ranks(2, rewards, tmp_path, {"num_workers": 2, "sync_interval": 4, "per_device_train_batch_size": 8})
    assert after > 2 * before and all(last > before + 0.8 * (after - before) for _, last in ours)


@pytest.mark.parametrize(
    ("kind", "settings", "said"),
    [
        *((kind, {"num_workers": 2}, "in one process.*Launch a process for each") for kind in CLASSES),
        ("embeddings", {"learning_rate_mapping": {"query": 0.1}}, "learning_rate_mapping"),
        ("embeddings", {"loss": lambda net: losses.SoftmaxLoss(net, 16, 2)}, "SoftmaxLoss: it has weights of its own"),
    ],
)
def test_what_cannot_work_is_refused_before_training(tmp_path, kind, settings, said):
    with pytest.raises(ValueError, match=said):
        make(tmp_path, kind, **settings).train()


def refusals(rank, folder):
    def loading(build):
        class Own(hf.Trainer):
            def get_train_dataloader(self):
                return build(self.train_dataset)

        args = with_muloco(hf.TrainingArguments)(folder, **tiny.DEFAULTS)
        with_muloco(Own)(tiny.model(), args, train_dataset=tiny.examples()).train()

    attempts = [
        lambda: make(folder, "grpo", num_workers=2, per_device_train_batch_size=2).train(),
        lambda: make(
            folder,
            "embeddings",
            num_workers=2,
            loss=lambda net: losses.MultipleNegativesRankingLoss(net, gather_across_devices=True),
        ).train(),
        lambda: loading(lambda data: DataLoader(data, 2, sampler=DistributedSampler(data))),
        lambda: loading(lambda data: DataLoader(tiny.examples(), 2)),
        lambda: loading(lambda data: DataLoader(data, 2)),
    ]
    said = []
    for attempt in attempts:
        try:
            said.append(attempt())
        except ValueError as error:
            said.append(str(error))
    return said


def test_what_would_span_workers_or_give_them_the_same_data_is_refused(tmp_path):
    encoder(tmp_path)
    for *said, plain in run_ranks(2, refusals, tmp_path):
        words = (
            "split between workers",
            "gather_across_devices",
            "DistributedSampler",
            "does not read self.train_dataset",
        )
        assert all(word in text for word, text in zip(words, said, strict=True)) and plain is None


def test_a_subclass_that_passes_the_call_on_can_still_be_hosted(tmp_path):
    class Passing(hf.Trainer):
        def get_train_dataloader(self):
            return super().get_train_dataloader()

    args = with_muloco(hf.TrainingArguments)(tmp_path, **tiny.DEFAULTS)
    (run := with_muloco(Passing)(tiny.model(), args, train_dataset=tiny.examples())).train()
    assert tiny.same(tiny.weights(run.model), tiny.trained(tmp_path))


def test_a_loader_is_judged_by_what_the_subclass_does_and_not_by_the_names_in_its_code(tmp_path):
    def stock_loader(trainer):
        return super(Indirect, trainer).get_train_dataloader()

    class Indirect(hf.Trainer):
        def get_train_dataloader(self):
            return stock_loader(self)

    class Conditional(hf.Trainer):
        def get_train_dataloader(self):
            if self.train_dataset is None:
                return super().get_train_dataloader()
            return DataLoader(self.train_dataset, 2, collate_fn=self.data_collator)

    def train(kind, **settings):
        args = with_muloco(hf.TrainingArguments)(tmp_path, **tiny.DEFAULTS | settings)
        (run := with_muloco(kind)(tiny.model(), args, train_dataset=tiny.examples())).train()
        return run

    assert tiny.same(tiny.weights(train(Indirect).model), tiny.trained(tmp_path))
    assert train(Conditional, num_workers=1).state.global_step == tiny.DEFAULTS["max_steps"]
