"""The commands of the guide for sites, as they stand in it, and what reaches the store."""

import base64
import contextlib
import itertools
import json
import os
import re
import shlex
import shutil
from pathlib import Path

import peft
import pytest
import torch
from safetensors.torch import load_file
from transformers import AutoModelForCausalLM, AutoTokenizer

from hf_muloco.cli.main import main
from hf_muloco.data import train_tokenizer
from hf_muloco.errors import StoreError
from hf_muloco.experiments.recipes import load_recipe
from hf_muloco.members import KeyFiles
from hf_muloco.open_run.access import open_run_store
from hf_muloco.open_run.log import read_entries
from hf_muloco.store.client import open_store
from tests import tiny, zoo
from tests.fake_hub import TOKEN
from tests.open_run import launches
from tests.open_run.s3 import MISSING, WEED, S3Server
from tests.ranks import Ranks, run_ranks
from tests.sizes import exhaustive

GUIDE = (Path(__file__).parents[2] / "docs/guides/sites.md").read_text("utf-8")
COMMANDS = re.findall(r"^hf-muloco (.*)$", "".join(re.findall(r"```bash\n(.*?)```", GUIDE, re.S)), re.M)
(IDENTITIES,) = (
    each["identities"]
    for each in map(json.loads, re.findall(r"```json\n(.*?)```", GUIDE, re.S))
    if "identities" in each
)
TEMPLATE = "{% for m in messages %}{{ m.role }}:\n{{ m.content }}{{ eos_token }}{% endfor %}"
TEMPLATE += "{% if add_generation_prompt %}assistant:\n{% endif %}"
MARK = "zq7secret"
CHATS = {"clinic": 140, "lab": 40, "school": 70, "pharmacy": 50, "auditor": 10}
(MEMBERS,) = re.findall(r"```yaml\n(.*?)```", GUIDE, re.S)
READERS_KEYS = dict(word.split("=") for word in re.search(r"^export (MULOCO.*)$", GUIDE, re.M)[1].split())


def chat_model(folder):
    tokenizer = train_tokenizer(tiny.sentences(50), 300)
    tokenizer.chat_template = TEMPLATE
    for part in (tokenizer, zoo.model("llama", vocab_size=300, max_position_embeddings=256, initializer_range=0.2)):
        part.save_pretrained(folder)
    return folder


def write_chats(path, count):
    rows = (
        {"messages": [{"role": "user", "content": f"{MARK} {n}"}, {"role": "assistant", "content": text[:40]}]}
        for n, text in enumerate(tiny.sentences(count, count))
    )
    path.parent.mkdir(exist_ok=True)
    path.write_text("\n".join(map(json.dumps, rows)), "utf-8")


def run(rank, folder, environment, command):
    os.chdir(folder)
    os.environ.update(environment)
    with open("output.txt", "a") as output, contextlib.redirect_stdout(output), contextlib.redirect_stderr(output):
        return main(shlex.split(os.path.expandvars(command), comments=True))


def run_all(rank, folder, environment, commands):
    return [run(rank, folder, environment, command) for command in commands]


def stored_bytes(address):
    """Of every object, as the bucket's owner has them."""
    bucket = open_store(address).bucket
    if "://" in address:
        keys = [item["path"] for item in bucket._small.list().collect()]
    else:
        keys = [path.relative_to(address).as_posix() for path in launches.contents(Path(address))]
    return {key: bucket.get(key, 2**27) for key in keys}


@pytest.fixture(params=[exhaustive("folder"), "s3"])
def store(request, tmp_path, monkeypatch):
    """The store's address, and each member's environment."""
    names = [each["name"] for each in IDENTITIES]
    if request.param == "folder":
        yield (address := str(tmp_path / "runs/team")), {name: {"STORE": address} for name in names}
        return
    if not WEED and not os.environ.get("CI"):
        pytest.skip(MISSING)
    with S3Server(tmp_path / "server", identities=IDENTITIES) as server:
        found = {}
        for name, (keys,) in ((each["name"], each["credentials"]) for each in IDENTITIES):
            own = {"AWS_ACCESS_KEY_ID": keys["accessKey"], "AWS_SECRET_ACCESS_KEY": keys["secretKey"]}
            found[name] = server.environment | own | {"STORE": "s3://runs/team"}
        for name, value in found["auditor"].items():
            monkeypatch.setenv(name, value)
        with pytest.raises(StoreError):
            open_store("s3://runs/team").put("by-a-reader", b"")
        yield "s3://runs/team", found


def command_with(*words):
    (found,) = (each for each in COMMANDS if each.startswith(words[0]) and all(word in each for word in words))
    return found


@pytest.mark.slow
def test_the_guide_takes_sealed_sites_to_one_merged_model_while_they_come_and_go(tmp_path, monkeypatch, hub, store):
    address, environments = store
    base = chat_model(tmp_path / "base")
    hub.add(
        "model", load_recipe("sites")["model_name_or_path"], {each.name: each.read_bytes() for each in base.iterdir()}
    )
    homes = {name: tmp_path / f"{MARK}-{name}" for name in CHATS}
    for name, home in homes.items():
        write_chats(home / f"{'test' if name == 'auditor' else name}.jsonl", CHATS[name])
        (home / "members.yaml").write_text(MEMBERS)
        environments[name]["XDG_STATE_HOME"] = str(home / "state")
        monkeypatch.chdir(home)
        assert main(shlex.split(command_with("keygen").replace("clinic", name))) == 0
    for name, other in itertools.permutations(homes, 2):
        shutil.copy(homes[name] / f"{name}.pub", homes[other])
    keys = KeyFiles(*(str(homes["auditor"] / file) for file in READERS_KEYS.values()))

    def said(name):
        return (homes[name] / "output.txt").read_text()

    def log():
        return read_entries(open_run_store(address, keys))

    with contextlib.ExitStack() as stack:

        def start(name, *words):
            command = command_with(*words or ("train", f"{name}.key"))
            return stack.enter_context(Ranks(1, run, homes[name], environments[name], command))

        sites = {name: start(name) for name in ("clinic", "lab", "school")}

        def has_begun():
            assert not any(each.is_done() for each in sites.values()), list(map(said, sites))
            with contextlib.suppress(StoreError):
                return log()

        launches.wait_for(has_begun, 180)
        # The others wait for the lab, so all that follows happens in the middle of the run.
        sites["lab"].processes[0].kill()
        assert sites["lab"].results() == [None] and len(log()) < 3
        assert [start("clinic", order).results() for order in ("admit", "evict")] == [[0], [0]], said("clinic")
        assert sites.pop("school").results() == [1] and "is evicted" in said("school")
        sites |= {name: start(name) for name in ("lab", "pharmacy")}
        assert [each.results(300) for each in sites.values()] == [[0]] * 3, list(map(said, sites))
    rounds = [sorted(delta.name for delta in entry.deltas) for entry in log() if entry.deltas]
    assert rounds[0] == ["clinic", "lab", "school"] and {"clinic", "pharmacy"} <= set(rounds[-1]) <= set(sites)
    assert "epsilon 8 at delta" in said("lab") and "is spent, which leaves room" in said("lab")

    others = [each for each in COMMANDS if "member_key" not in each and "$STORE" in each]
    reader, home = environments["auditor"] | READERS_KEYS | {"HF_TOKEN": TOKEN}, homes["auditor"]
    ((*codes,),) = run_ranks(1, run_all, home, reader, others)
    assert codes == [0] * 7, said("auditor")
    for text in (
        "Finished",
        "(mean)",
        "Bits per byte",
        " of 8",
        "Agreement of 3 May",
        "It has withdrawn",
        "objects hold",
    ):
        assert text in said("auditor")
    adapters = [load_file(homes[name] / "runs/sites/adapter_model.safetensors") for name in sites]
    assert all(tiny.same(each, load_file(home / "adapter/adapter_model.safetensors")) for each in adapters)
    ids = AutoTokenizer.from_pretrained(home / "merged").apply_chat_template(
        [{"role": "user", "content": "slow"}], return_tensors="pt"
    )["input_ids"]
    before = (net := AutoModelForCausalLM.from_pretrained(base))(ids).logits
    expected = peft.PeftModel.from_pretrained(net, homes["lab"] / "runs/sites")(ids).logits
    assert hub.repos["model", "team/model"].private
    monkeypatch.setenv("HF_TOKEN", TOKEN)
    for merged in (home / "merged", "team/model"):
        torch.testing.assert_close(
            AutoModelForCausalLM.from_pretrained(merged)(ids).logits, expected, atol=1e-4, rtol=1e-4
        )
    assert (before - expected).abs().max() > 0.1
    assert "train_loss" not in (homes["lab"] / "runs/sites/results.json").read_text()

    # A member finds each of these in the store, and its owner none. The shortest name could turn up by chance.
    stored, unsealed = stored_bytes(address), open_run_store(address, keys)
    known = b"".join(
        unsealed.get(key, 2**27) for key in stored if "/" in key and not key.startswith(("seats/", "inbox/"))
    )
    weights = [tensor.numpy().tobytes()[:8] for tensor in adapters[0].values()]
    shown = [
        b"clinic",
        b"school",
        b"pharmacy",
        b'"lab"',
        b"withdrawn",
        b"eval_loss",
        b"lora_alpha",
        b"SmolLM2",
        *weights,
    ]
    assert all(each in known for each in shown) and MARK.encode() not in known and b".jsonl" not in known
    raw = b"".join(key.encode() + content for key, content in stored.items())
    raw += base64.b64decode(json.loads(stored["run.json"])["sealed"])
    assert len(stored) > 30 and not [each for each in (*shown, MARK.encode()) if each in raw]


@pytest.mark.slow
def test_sites_without_keys_end_with_one_adapter(tmp_path):
    base, store = chat_model(tmp_path / "base"), tmp_path / "store"
    flags = re.search(r"`(--num_workers 3 .* NAME)`", GUIDE)[1]
    with contextlib.ExitStack() as stack:
        sites = []
        for name in ("clinic", "lab", "school"):
            write_chats(tmp_path / name / "chats.jsonl", 40)
            command = f"train sites --run_store {store} --model_name_or_path {base} {flags.replace('NAME', name)}"
            sites.append(stack.enter_context(Ranks(1, run, tmp_path / name, {}, command)))
        assert [each.results() for each in sites] == [[0]] * 3
    assert all(len(entry.deltas) == 3 for entry in launches.log_of(store))
    first, *others = map(load_file, tmp_path.glob("*/runs/sites/adapter_model.safetensors"))
    assert len(others) == 2 and all(tiny.same(first, other) for other in others)


def alone(folder, name, *flags):
    """A run of one site, and all that it leaves in its store."""
    store = folder / f"store-{len(list(folder.glob('store-*')))}"
    words = [
        "train",
        "sites",
        "--model_name_or_path",
        str(folder / "base"),
        "--run_store",
        str(store),
        "--worker_name",
        "a",
    ]
    assert main([*words, "--output_dir", str(folder / MARK / name), "--run_name", MARK, *map(str, flags)]) == 0
    return store, {path.relative_to(store).as_posix(): each for path, each in launches.contents(store).items()}


@pytest.mark.parametrize("kind", ["chats", "text", "a streamed mixture"])
@pytest.mark.slow
def test_no_text_name_or_digest_of_the_data_reaches_the_store(tmp_path, capsys, kind):
    chat_model(tmp_path / "base")
    stores = []
    for count in (30, 41):
        data, flags = tmp_path / MARK / f"{MARK}{count}.jsonl", ["--text_column", MARK, "--sample_prompt", MARK]
        write_chats(data, count)
        data.write_text(data.read_text().replace('"messages"', f'"{MARK}"'))
        if kind != "chats":
            data.write_text("\n".join(json.dumps({MARK: f"{MARK} {text}"}) for text in tiny.sentences(count, count)))
            flags += ["--no_chats", "--no_assistant_only_loss", "--sequence_length", 32, "--sample_tokens", 2]
        if kind == "a streamed mixture":
            data = json.dumps([{"path": str(data), "weight": 1}, {"path": str(data), "weight": 1, "name": f"{MARK}2"}])
            flags += [
                "--max_steps",
                4,
                "--eval_strategy",
                "steps",
                "--save_strategy",
                "steps",
                "--eval_steps",
                4,
                "--save_steps",
                4,
            ]
        stores.append(alone(tmp_path, str(count), "--dataset", data, *flags))
    (store, first), (_, second) = stores
    assert not [key for key, content in first.items() if MARK in key or MARK.encode() in content]
    # What describes the run is the same for other data, so it holds no digest of that.
    described = [json.loads(each["run.json"]) | {"id": 0, "checksum": 0} for each in (first, second)]
    assert described[0] == described[1] and all(first[key] == second[key] for key in first if key.startswith("model/"))
    texts = re.findall(
        r':"([^"]*)"', "".join(each.decode() for key, each in first.items() if key.startswith(("log", "eval", "size")))
    )
    weights = {each.digest for each in launches.log_of(store)}
    assert set(texts) <= {"", "a", *weights}
    assert main(["eval", str(store)]) == 1 and "Give --dataset" in capsys.readouterr().err


def test_a_dry_run_counts_the_adapter_and_shows_the_defaults_for_fine_tuning(tmp_path, capsys):
    flags = "--max_steps 9 --eval_strategy steps --save_strategy steps --eval_steps 5 --num_workers 4 --dry_run"
    assert main(["train", "sites", "--model_name_or_path", str(chat_model(tmp_path)), *flags.split()]) == 0
    net = peft.get_peft_model(
        AutoModelForCausalLM.from_pretrained(tmp_path), peft.LoraConfig(r=16, target_modules="all-linear")
    )
    said = capsys.readouterr().out
    assert f"({net.get_nb_trainable_parameters()[0]:,} trained)" in said and "rate 1.5, Nesterov momentum 0" in said


def in_one_launch(rank, folder):
    words = f"train sites --model_name_or_path base --num_workers 2 --dataset {MARK}/site{{worker}}.jsonl --use_cpu"
    return run(rank, folder, {}, words)


def test_a_recipe_gives_each_worker_of_a_launch_its_own_file(tmp_path):
    chat_model(tmp_path / "base")
    for worker, count in enumerate((10, 41)):
        write_chats(tmp_path / MARK / f"site{worker}.jsonl", count)
    assert run_ranks(2, in_one_launch, tmp_path) == [0, 0], (tmp_path / "output.txt").read_text()
    state = json.loads((tmp_path / "runs/sites/trainer_state.json").read_text())
    assert state["global_step"] > 2 * 30 / 4 and state["epoch"] > 4


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        (["--lora_config", "{lora_alfa: 4}"], "Did you mean 'lora_alpha'"),
        (["--lora_config", "{r: 4}"], "Give the adapter's rank as lora_rank"),
        (["--lora_rank", "0"], "lora_rank=0 must be 1 or more"),
        (["--no_chats"], "assistant_only_loss applies to chats"),
        (["--model_size", "150m", "--tokenizer", "train"], "LoRA adapts a pretrained model"),
        (["--model_size", "150m", "--tokenizer", "train", "--lora_rank", "null"], "would train another tokenizer"),
    ],
)
def test_a_mistake_in_the_recipe_is_named_before_anything_is_written(tmp_path, monkeypatch, capsys, flags, said):
    monkeypatch.chdir(tmp_path)
    write_chats(tmp_path / "chats.jsonl", 10)
    model = [] if "--model_size" in flags else ["--model_name_or_path", str(chat_model(tmp_path / "base"))]
    assert main(["train", "sites", "--run_store", "store", *model, *flags]) == 1 and said in capsys.readouterr().err
    assert not launches.contents(tmp_path / "store")
