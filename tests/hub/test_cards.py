import html
import json
import re

import datasets
import pytest
import transformers as hf
import trl
from huggingface_hub import ModelCard
from hypothesis import given
from hypothesis import strategies as st
from markdown_it import MarkdownIt

from hf_muloco.cli.main import main
from hf_muloco.data import train_tokenizer
from hf_muloco.experiments.recipes import load_recipe
from hf_muloco.hub.cards import fenced, one_line, plain
from hf_muloco.trainer.other_trainers import with_muloco
from tests import tiny, zoo
from tests.cli.test_train import small_run
from tests.fake_hub import TOKEN

HOSTILE = "a \"run\" 'x'\n---\nlicense: evil\n<script>alert(1)</script> {{ 7 * 7 }} {% raw %} [x](http://y) | ``` *b* #"
MARKDOWN = MarkdownIt("commonmark").enable(["table", "strikethrough"])
MARKUP = st.text(alphabet="ab_*`[]()<>&#|~\\!{}\n:/ ;", max_size=30)


@given(MARKUP)
def test_any_text_renders_as_itself_in_a_table_cell_and_in_a_code_block(text):
    cells = re.findall("<td>(.*?)</td>", MARKDOWN.render(f"| a |\n| - |\n| {plain(text)} |"), re.S)
    assert len(cells) == 1 and "<" not in cells[0] and html.unescape(cells[0]) == one_line(text)
    assert [token.content.rstrip() for token in MARKDOWN.parse(fenced(text, "yaml"))] == [text.rstrip()]


@pytest.mark.slow
def test_the_card_of_a_pushed_run_is_measured_valid_and_repeats_the_run(tmp_path, hub, capsys):
    pushing = ["--push_to_hub", "--hub_model_id", "someone/card", "--hub_token", TOKEN, "--run_name", HOSTILE]
    assert main([*small_run(tmp_path), *pushing, "--compression", "rotated", "--sample_prompt", "```\n# x"]) == 0
    files, results = hub.repos["model", "someone/card"].files(), json.loads((tmp_path / "out/results.json").read_text())
    assert {"README.md", "loss.png", "tokenizer.json", "model.safetensors", "recipe.yaml"} <= set(files)
    assert not any(TOKEN.encode() in content for content in files.values()) and TOKEN not in str(capsys.readouterr())
    card = ModelCard(files["README.md"].decode())
    assert card.data.model_name == one_line(HOSTILE) and card.data.license is None
    assert {each.metric_type: each.metric_value for each in card.data.eval_results} == pytest.approx(
        {name.removeprefix("eval_"): results[name] for name in ("eval_loss", "bits_per_byte", "smoothed_loss")},
        abs=1e-4,
    )
    page = MARKDOWN.render(card.text)
    assert html.unescape(re.search("<h1>([^<]*)</h1>", page)[1]) == one_line(HOSTILE) and "<script" not in page
    for fact in (
        "MuLoCo",
        "(K) | 4",
        "(H) | 10",
        "4-bit rotated",
        f"{results['tokens']:,}",
        "Sent by each",
        "2505.23725",
    ):
        assert fact in card.text
    blocks = {token.info: token.content for token in MARKDOWN.parse(card.text) if token.type == "fence"}
    assert "hf_muloco" not in blocks["python"] and "import hf_muloco" in (tmp_path / "out/README.md").read_text()
    exec(blocks["python"], scope := {})
    assert scope["written"].shape[1] > 2
    (tmp_path / "again.yaml").write_text(blocks["yaml"])
    assert "hub_model_id" not in load_recipe(str(tmp_path / "again.yaml"))
    assert main(["train", str(tmp_path / "again.yaml"), "--output_dir", str(tmp_path / "again")]) == 0
    assert json.loads((tmp_path / "again/results.json").read_text())["eval_loss"] == results["eval_loss"]


def test_a_card_states_no_result_that_was_not_measured_and_its_code_gives_the_arguments(tmp_path):
    run = tiny.trainer(tmp_path, compression="topk")
    run.train()
    run.create_model_card(dataset="my text")
    card = ModelCard.load(tmp_path / "README.md")
    assert not card.data.eval_results and "loss" not in card.text.lower() and "my text" in card.text
    code = next(token.content for token in MARKDOWN.parse(card.text) if token.info == "python")
    exec(code.rsplit("MuLoCoTrainer(", 1)[0], scope := {})
    assert (scope["args"].compression, scope["args"].outer_momentum, scope["args"].max_steps) == ("topk", 0.7, 7)


def results_of(folder):
    data = ModelCard.load(folder / "README.md").data
    return data.model_name, data.pipeline_tag, {(r.task_type, r.metric_type): r.metric_value for r in data.eval_results}


@pytest.mark.parametrize(
    ("kind", "task"),
    [(hf.BertForSequenceClassification, "text-classification"), (hf.BertForQuestionAnswering, "question-answering")],
)
def test_a_card_has_the_models_task_and_every_metric_of_every_validation_set(tmp_path, kind, task):
    net = kind(
        hf.BertConfig(vocab_size=67, hidden_size=8, intermediate_size=8, num_hidden_layers=1, num_attention_heads=1)
    )
    labels = {"labels": 1} if task == "text-classification" else {"start_positions": 1, "end_positions": 2}
    rows = [{"input_ids": row["input_ids"]} | labels for row in tiny.examples(32)]
    extras, sets = {"compute_metrics": lambda _: {"f1": 0.625}}, {"news": rows[:4], "mail": rows[4:8]}
    (run := tiny.trainer(tmp_path, net, rows, None, sets, extras, eval_strategy="steps", run_name="mine")).train()
    run.create_model_card()
    name, pipeline, results = results_of(tmp_path)
    assert (name, pipeline) == ("mine", task) and results[task, "news_f1"] == results[task, "mail_f1"] == 0.625
    assert {metric for _, metric in results} == {"news_f1", "news_loss", "mail_f1", "mail_loss"}


def test_trls_card_gets_the_runs_name_task_and_metrics_and_is_pushed(tmp_path, hub):
    texts = tiny.sentences(16)
    tokenizer, data = train_tokenizer(texts, 260), datasets.Dataset.from_dict({"text": texts})
    settings = {"max_steps": 2, "eval_strategy": "steps", "bf16": False, "max_length": 16, "save_strategy": "no"}
    args = with_muloco(trl.SFTConfig)(tmp_path, hub_model_id="someone/chatty", hub_token=TOKEN, **settings)
    net = zoo.model("llama", vocab_size=260)
    run = with_muloco(trl.SFTTrainer)(net, args, train_dataset=data, eval_dataset=data, processing_class=tokenizer)
    run.train()
    run.push_to_hub()
    name, pipeline, results = results_of(tmp_path)
    loss = next(entry["eval_loss"] for entry in run.state.log_history if "eval_loss" in entry)
    assert (name, pipeline) == ("chatty", "text-generation") and results[pipeline, "loss"] == round(loss, 4)
    pushed = hub.repos["model", "someone/chatty"].files()["README.md"].decode()
    assert "Model Card for chatty" in pushed and "Mean token accuracy" in pushed and "TRL" in pushed
