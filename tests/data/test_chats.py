"""Chats in the files that people have, and the tokens that are learnt from them."""

import csv
import gzip
import json
import re
from pathlib import Path

import datasets
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import torch
import trl

from hf_muloco.data import Corpus, DataError, TokenStream, open_source, train_tokenizer
from hf_muloco.data.chats import ChatDataset, pad_chats
from tests import zoo
from tests.trainer import test_other_trainers as other

PLAIN = "{% for m in messages %}{{ 'g' if m.role == 'user' else 'h' }} {{ m.content }} <eos> {% endfor %}"
PLAIN += "{% if add_generation_prompt %}h {% endif %}"
MARKED = (
    "{% for m in messages %}{% if m.role == 'user' %}g {{ m.content }} <eos> {% else %}h {% generation %}"
    "{{ m.content }} <eos>{% endgeneration %} {% endif %}{% endfor %}{% if add_generation_prompt %}h {% endif %}"
)
CHATS = [
    [
        {"role": ("user", "assistant")[turn % 2], "content": other.text(n + turn, 1 + n % 3).strip()}
        for turn in range(2 + n % 2 * 2)
    ]
    for n in range(6)
]


def tokenizer(template):
    words = other.tokenizer()
    words.chat_template = template
    return words


def read(path, **options):
    return [json.loads(text) for text, _ in Corpus(open_source(path, chats=True, **options), 0).documents()]


def lines(rows):
    return "\n".join(map(json.dumps, rows)) + "\n"


def as_csv(path):
    with path.open("w", newline="") as file:
        csv.writer(file).writerows([["id", "Messages"], *([n, json.dumps(chat)] for n, chat in enumerate(CHATS))])


ROWS = [{"messages": chat} for chat in CHATS]
SHARE_GPT = [[{"from": {"user": "human"}.get(t["role"], "gpt"), "value": t["content"]} for t in chat] for chat in CHATS]
FILES = {
    "plain.jsonl": lambda path: path.write_text(lines(ROWS)),
    "windows.jsonl": lambda path: path.write_text(lines(ROWS).replace("\n", "\r\n\r\n"), "utf-16"),
    "packed.jsonl.gz": lambda path: path.write_bytes(gzip.compress(lines(ROWS).encode())),
    "bare.jsonl": lambda path: path.write_text(lines(CHATS)),
    "array.json": lambda path: path.write_text(json.dumps(ROWS, indent=1), "utf-8-sig"),
    "sharegpt.json": lambda path: path.write_text(json.dumps([{"conversations": each} for each in SHARE_GPT])),
    "table.parquet": lambda path: datasets.Dataset.from_list(ROWS).to_parquet(path),
    "sheet.csv": as_csv,
}


@pytest.mark.parametrize("name", FILES)
def test_every_form_of_file_gives_the_same_chats(tmp_path, name):
    FILES[name](tmp_path / name)
    assert read(tmp_path / name) == ROWS


def test_tools_and_calls_are_kept_and_a_column_can_be_named(tmp_path):
    call = {"role": "assistant", "tool_calls": [{"function": {"name": "f"}}]}
    (tmp_path / "a.jsonl").write_text(lines([{"talk": [CHATS[0][0], call], "tools": [{"name": "f"}]}]))
    (chat,) = read(tmp_path / "a.jsonl", text_column="talk")
    assert chat == {"messages": [CHATS[0][0], calling("f", {})], "tools": [function("f")]}


def turn(role, content, **fields):
    return {"role": role, "content": content, **fields}


def function(name, **fields):
    return {"type": "function", "function": {"name": name, **fields}}


def calling(name, arguments):
    return turn("assistant", "", tool_calls=[function(name, arguments=arguments)])


ASKED = [turn("system", "Be brief."), turn("user", "Open on Monday?")]
WITH_TOOLS = {
    "messages": [*ASKED, calling("hours", {"day": "Monday"}), turn("tool", "8 to 5"), turn("assistant", "From 8.")],
    "tools": [function("hours")],
}
CALL = {"name": "hours", "arguments": '{"day": "Monday"}'}
PAIR = [turn("user", "Add.\n\n2, 2"), turn("assistant", "4")]
OTHER_FORMS = {
    "OpenAI": (
        {
            "messages": [
                turn("developer", "Be brief."),
                turn("user", [{"type": "text", "text": "Open on "}, {"type": "text", "text": "Monday?"}]),
                turn("assistant", None, tool_calls=[{"type": "function", "function": CALL}]),
                turn("tool", "8 to 5"),
                turn("assistant", "From 8.", weight=1),
            ],
            "tools": WITH_TOOLS["tools"],
        },
        WITH_TOOLS,
    ),
    "OpenAI's older": (
        {
            "messages": [
                *ASKED,
                turn("assistant", None, function_call=CALL),
                turn("function", "8 to 5"),
                turn("assistant", "From 8."),
            ],
            "functions": [{"name": "hours"}],
        },
        WITH_TOOLS,
    ),
    "ShareGPT": (
        {
            "conversations": [
                {"from": "human", "value": "Open on Monday?"},
                {"from": "function_call", "value": json.dumps(CALL)},
                {"from": "observation", "value": "8 to 5"},
                {"from": "gpt", "value": "From 8."},
            ],
            "system": "Be brief.",
            "tools": '[{"name": "hours"}]',
        },
        WITH_TOOLS,
    ),
    "Alpaca": ({"instruction": "Add.", "input": "2, 2", "output": "4", "text": "all of it"}, {"messages": PAIR}),
    "Dolly": ({"instruction": "Add.", "context": "2, 2", "response": "4"}, {"messages": PAIR}),
    "with a history": (
        {"instruction": PAIR[0]["content"], "input": "", "output": "4", "history": [[PAIR[0]["content"], "4"]]},
        {"messages": PAIR * 2},
    ),
    "TRL's text": ({"prompt": PAIR[0]["content"], "completion": "4"}, {"messages": [PAIR[0] | {"weight": 0}, PAIR[1]]}),
    "TRL's turns": ({"prompt": PAIR[:1], "completion": PAIR[1:]}, {"messages": [PAIR[0] | {"weight": 0}, PAIR[1]]}),
}


@pytest.mark.parametrize("form", OTHER_FORMS)
def test_other_tools_forms_give_the_plain_chat_in_every_file_format(tmp_path, form):
    row, expected = OTHER_FORMS[form]
    (tmp_path / "a.jsonl").write_text(lines([row]))
    table = datasets.load_dataset("json", data_files=str(tmp_path / "a.jsonl"), cache_dir=tmp_path / "cache")["train"]
    table.to_parquet(tmp_path / "a.parquet")
    table.save_to_disk(tmp_path / "saved")
    with (tmp_path / "a.csv").open("w", newline="") as file:
        csv.writer(file).writerows(
            [row, [cell if isinstance(cell, str) else json.dumps(cell) for cell in row.values()]]
        )
    for name in ("a.jsonl", "a.parquet", "saved", "a.csv"):
        assert read(tmp_path / name) == [expected], name


def test_a_table_does_not_give_one_call_the_arguments_of_another(tmp_path):
    rows = [{"messages": [ASKED[1], calling("f", arguments)]} for arguments in ({"day": "Monday"}, {"room": 3})]
    pq.write_table(pa.Table.from_pylist(rows), tmp_path / "a.parquet")
    assert read(tmp_path / "a.parquet") == rows


def learnt(words, chat, assistant_only=True, **options):
    examples = ChatDataset([json.dumps(chat)], words, 4096, assistant_only, **options)
    return [words.decode(example["labels"][example["labels"] != -100]) for example in examples], examples.end_token


@pytest.mark.parametrize("template", [PLAIN, MARKED], ids=["plain", "marked"])
@pytest.mark.parametrize("assistant_only", [False, True])
def test_an_answer_of_weight_zero_is_only_context(template, assistant_only):
    chat = {
        "messages": [turn("user", "a"), turn("assistant", "b", weight=0), turn("user", "c"), turn("assistant", "d")]
    }
    assert learnt(tokenizer(template), chat, assistant_only)[0] == ["d <eos>"]


def test_an_answer_ends_with_the_end_token_where_the_template_has_no_mark():
    chat = {"messages": [turn("user", "a"), turn("assistant", "b"), turn("user", "c"), turn("assistant", "d")]}
    assert learnt(tokenizer(PLAIN.replace("<eos>", "")), chat)[0] == ["b <eos>", "d <eos>"]


ONLY_TWO_ROLES = PLAIN.replace("in messages", "in messages if m.role in ('user', 'assistant')")


@pytest.mark.parametrize("assistant_only", [False, True])
@pytest.mark.parametrize(
    ("chat", "said"),
    [
        ({"messages": [PAIR[0], turn("bot", "b")]}, "the content of its 'bot' turn"),
        ({"messages": [turn("system", "e"), *PAIR]}, "the content of its 'system' turn"),
        ({"messages": [PAIR[0], calling("f", {})]}, "the tool_calls of its 'assistant' turn"),
        ({"messages": [PAIR[0], turn("assistant", "b", thinking="c")]}, "the thinking of"),
        ({"messages": [PAIR[0], turn("assistant", "b", train=False)]}, "the train of"),
        ({"messages": PAIR, "tools": [function("f")]}, "its tools"),
    ],
)
def test_what_would_not_reach_the_tokens_is_named(chat, said, assistant_only):
    with pytest.raises(DataError, match=f"leaves out {said}"):
        learnt(tokenizer(ONLY_TWO_ROLES), chat, assistant_only)


def test_a_field_can_be_left_out_by_name():
    chat = {"messages": [turn("user", "a", time="noon"), turn("assistant", "b")]}
    assert learnt(tokenizer(PLAIN), chat, ignored_fields=["time"])[0] == ["b <eos>"]


PUBLISHED = sorted(Path(trl.__file__).parent.glob("chat_templates/*.jinja"))
#: These take only lists of parts, for images.
OF_IMAGE_MODELS = ("idefics", "llava", "smolvlm")


@pytest.mark.parametrize("path", [p for p in PUBLISHED if not p.stem.startswith(OF_IMAGE_MODELS)], ids=lambda p: p.stem)
def test_under_every_template_that_trl_ships_the_answers_are_learnt_to_their_end_and_no_question(path):
    words = train_tokenizer(["text"], 260)
    words.chat_template = path.read_text("utf-8")
    marks = re.findall(r"<\|[A-Za-z_]+\|>|<\uff5c.*?\uff5c>|<\w+_of_\w+>|<turn\|>", words.chat_template)
    words.add_special_tokens({"additional_special_tokens": sorted(set(marks))})
    texts = ["QUESTION-1", "ANSWER-1", "QUESTION-2", "ANSWER-2"]
    examples, end = learnt(words, {"messages": list(map(turn, ["user", "assistant"] * 2, texts))})
    after_each = "".join(examples).split("ANSWER-")[1:]
    assert [text[0] for text in after_each] == ["1", "2"] and "QUESTION" not in "".join(examples)
    assert words.decode([end]) in after_each[-1]


@pytest.mark.parametrize(
    ("row", "said"),
    [
        ({"text": "hello"}, "there is no column 'messages'"),
        ({"messages": "hello"}, "found text in place of a chat"),
        ({"messages": 3}, "found int in place of a chat"),
        ({"messages": [CHATS[0][0], {"role": "assistant"}]}, "turn 2 needs a role, and text"),
        ({"messages": ["hello"]}, "turn 1 needs a role"),
        ({"messages": [turn("user", [{"type": "image_url"}])]}, "turn 1 has a part of the type 'image_url'"),
        ({"messages": [turn("assistant", "a", weight=0.5)]}, "turn 1 has the weight 0.5"),
        ({"prompt": "a", "chosen": "b", "rejected": "c"}, "'prompt' has no output, response or completion"),
        ({"prompt": "a", "completion": "b", "label": False}, "its label is false"),
    ],
)
def test_a_bad_chat_is_named_by_its_line_or_skipped(tmp_path, row, said):
    (tmp_path / "a.jsonl").write_text(lines([ROWS[0], row, ROWS[1]]))
    with pytest.raises(DataError, match=f"line 2: {said}"):
        read(tmp_path / "a.jsonl")
    assert read(tmp_path / "a.jsonl", skip_bad_documents=True) == ROWS[:2]


@pytest.mark.parametrize("assistant_only", [False, True])
@pytest.mark.parametrize("template", [PLAIN, MARKED], ids=["plain", "marked"])
def test_the_batch_is_that_of_trls_trainer(tmp_path, template, assistant_only):
    args = trl.SFTConfig(tmp_path, assistant_only_loss=assistant_only, max_length=12, bf16=False, use_cpu=True)
    data = datasets.Dataset.from_list(ROWS)
    stock = trl.SFTTrainer(zoo.model("llama"), args, train_dataset=data, processing_class=tokenizer(MARKED))
    expected = stock.data_collator(list(stock.train_dataset))
    ours = ChatDataset(map(json.dumps, ROWS), tokenizer(template), 12, assistant_only)
    assert all(torch.equal(each, expected[name]) for name, each in pad_chats(ours).items())
    assert ours.num_targets == (expected["labels"][:, 1:] != -100).sum()


@pytest.mark.parametrize(
    ("template", "length", "said"),
    [
        (None, 12, "has no chat template"),
        (PLAIN, 2, "None of 6 chat"),
        ("{{ raise_exception('roles must alternate') }}", 12, "refuses the chat .* roles must alternate"),
        ("{{ messages[-1].content }} <eos>", 12, "leaves out the content of its 'user' turn"),
    ],
)
def test_chats_that_cannot_be_learnt_are_refused(template, length, said):
    with pytest.raises(DataError, match=said):
        ChatDataset(map(json.dumps, ROWS), tokenizer(template), length, assistant_only=True)


def test_chats_are_never_packed_as_text(tmp_path):
    FILES["plain.jsonl"](tmp_path / "a.jsonl")
    with pytest.raises(DataError, match="Set `chats: true`"):
        Corpus(open_source(tmp_path / "a.jsonl"))
    with pytest.raises(DataError, match="packs text"):
        TokenStream(Corpus(open_source(tmp_path / "a.jsonl", chats=True)), other.tokenizer())
