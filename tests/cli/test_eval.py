import json
import math

import pytest
import torch
from huggingface_hub import ModelCard
from tokenizers import processors
from transformers import AutoModelForCausalLM, AutoTokenizer

from hf_muloco.cli.main import main
from hf_muloco.evaluation.zero_shot import PAPER_TASKS, Suite
from tests.cli.test_train import small_run

TASK = """
task: {name}
dataset_path: json
dataset_kwargs: {{data_files: {{test: "{folder}/rows.jsonl"}}}}
test_split: test
output_type: multiple_choice
doc_to_text: context
doc_to_choice: choices
doc_to_target: answer
metric_list: [{{metric: acc}}, {{metric: acc_norm}}]
"""
# The long choice is made of the training text's words: less likely in all, but more likely for each character.
CHOICES = ["Q", "distant workers carry few bytes between slow links carry distant workers"]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    assert main(small_run(folder)) == 0
    return folder / "out"


def evaluate(capsys, *words):
    capsys.readouterr()
    assert main(["eval", *map(str, words), "--json"]) == 0
    return {(row["data"], row["metric"]): row["value"] for row in json.loads(capsys.readouterr().out)}


@pytest.mark.slow
def test_a_run_and_its_export_give_the_loss_that_training_ended_with(run, capsys, tmp_path):
    results = json.loads((run / "results.json").read_text())
    main(["export", str(run), str(tmp_path)])
    for folder in (run, tmp_path):
        expected = [results["eval_loss"], math.exp(results["eval_loss"]), results["bits_per_byte"]]
        assert list(evaluate(capsys, folder).values()) == pytest.approx(expected, rel=1e-4)


@pytest.mark.slow
def test_bits_per_byte_match_documents_scored_one_at_a_time(run, capsys, tmp_path):
    documents = ["slow links", "café carry bytes", "few"]
    (tmp_path / "text.txt").write_text("\n".join(documents), "utf-8")
    model, tokenizer, nats = AutoModelForCausalLM.from_pretrained(run), AutoTokenizer.from_pretrained(run), 0
    for text in documents:
        ids = torch.tensor([*tokenizer(text)["input_ids"], tokenizer.eos_token_id])
        nats += torch.nn.functional.cross_entropy(model(ids[None]).logits[0, :-1], ids[1:], reduction="sum").item()
    *_, found = evaluate(capsys, run, "--dataset", tmp_path / "text.txt").values()
    assert found == pytest.approx(nats / math.log(2) / len("".join(documents).encode()), rel=1e-5)


@pytest.mark.slow
def test_lm_eval_runs_local_tasks_with_the_papers_metrics_and_updates_the_card(run, capsys, tmp_path):
    (tmp_path / "rows.jsonl").write_text(
        (json.dumps({"context": "#1# slow", "choices": CHOICES, "answer": 1}) + "\n") * 3
    )
    for name in ("winogrande", "piqa"):
        (tmp_path / f"{name}.yaml").write_text(TASK.format(name=name, folder=tmp_path))
    for _ in range(2):
        found = evaluate(capsys, run, "--tasks", "winogrande", "piqa", "--include_path", tmp_path, "--update_card")
    assert found == {("winogrande", "acc"): 0.0, ("piqa", "acc_norm"): 1.0}
    card = ModelCard.load(run / "README.md")
    assert [each.metric_type for each in card.data.eval_results][-3:] == ["smoothed_loss", "acc", "acc_norm"]
    assert card.text.count("| piqa | Normalised accuracy | 1.0 |") == card.text.count("Smoothed loss") == 1


@pytest.mark.exhaustive
def test_lm_eval_knows_the_papers_seven_tasks():
    assert Suite(["paper"]).tasks == list(PAPER_TASKS) and len(PAPER_TASKS) == 7


@pytest.mark.parametrize("kind", ["multiple_choice", "loglikelihood_rolling", "generate_until"])
@pytest.mark.parametrize("adds_start", [True, False])
@pytest.mark.slow
def test_every_prompt_has_the_start_token_of_training_once(run, tmp_path, kind, adds_start):
    tokenizer, model, prompts = AutoTokenizer.from_pretrained(run), AutoModelForCausalLM.from_pretrained(run), []
    if not adds_start:
        tokenizer.backend_tokenizer.post_processor = processors.ByteLevel()
    (tmp_path / "rows.jsonl").write_text(json.dumps({"context": "slow links", "choices": ["a", "few"], "answer": 0}))
    task = TASK.format(name="mine", folder=tmp_path).replace("multiple_choice", kind)
    if kind != "multiple_choice":
        metric = "exact_match" if kind == "generate_until" else "bits_per_byte"
        task = task.split("doc_to_choice")[0] + f"doc_to_target: context\nmetric_list: [{{metric: {metric}}}]\n"
    (tmp_path / "mine.yaml").write_text(task + "generation_kwargs: {max_gen_toks: 1}" * (kind == "generate_until"))
    model.get_input_embeddings().register_forward_pre_hook(lambda _, given: prompts.extend(given[0].tolist()))
    Suite(["mine"], str(tmp_path)).run(model, tokenizer)
    assert prompts and all(ids[0] == tokenizer.bos_token_id != ids[1] for ids in prompts)
