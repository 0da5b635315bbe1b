"""By default no token, no store's address and no site's model reaches anyone whom it is not meant for."""

import json
import pickle

import datasets
import pytest
import trl
from huggingface_hub import constants

from hf_muloco import OpenRun, with_muloco
from hf_muloco.cli.main import main
from hf_muloco.experiments.running import recipe_text
from hf_muloco.store import cloud
from tests import tiny, zoo
from tests.fake_hub import TOKEN
from tests.open_run import hub_gateway, launches
from tests.trainer import test_other_trainers as other

SECRET = "made-up-secret-4711"
NESTED = {
    "token": SECRET,
    "deep": [{"api_key": SECRET, "proxy": f"https://me:{SECRET}@host/a?sig={SECRET}", "size": 3}],
}


def test_a_token_at_any_depth_of_the_arguments_reaches_no_file(tmp_path):
    class Pickling(with_muloco(trl.SFTTrainer)):
        def _save(self, output_dir=None, state_dict=None):
            super()._save(output_dir, state_dict)
            (tmp_path / "arguments.bin").write_bytes(pickle.dumps(self.args))

    settings = {"run_store": str(tmp_path / "store"), "max_steps": 2, "save_steps": 2, "use_cpu": True, "bf16": False}
    args = with_muloco(trl.SFTConfig)(tmp_path / "out", model_init_kwargs=NESTED, hub_token=SECRET, **settings)
    data = datasets.Dataset.from_dict({"input_ids": [[3, 4, 5]] * 16})
    trainer = Pickling(zoo.model("llama"), args, train_dataset=data, processing_class=other.tokenizer())
    trainer.train()
    trainer.save_model()
    assert [path for path, content in launches.contents(tmp_path).items() if SECRET.encode() in content] == []
    saved = json.loads((tmp_path / "out/training_args.json").read_text())["model_init_kwargs"]
    assert saved == {"deep": [{"proxy": "https://host/a", "size": 3}]} and args.model_init_kwargs["token"] == SECRET
    assert SECRET not in recipe_text({"dataset": [NESTED], "hub_token": SECRET})


def test_a_sites_model_goes_to_private_repositories_and_nothing_there_names_the_store(tmp_path, monkeypatch, hub):
    monkeypatch.setenv("HF_TOKEN", TOKEN)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(hub, "repos", {})
    pushes = {"push_to_hub": True, "hub_model_id": "someone/trainer", "pseudogradient_repo_id": "someone/deltas"}
    launches.worker(tmp_path, "a", "hidden-place", own_data=True, save_pseudogradients_every=1, **pushes).train()
    assert main(["export", "hidden-place", "exported"]) == 0
    sources = {"store": "hidden-place", "folder": "a", "export": "exported", "deltas-again": "a/pseudogradients"}
    assert all(main(["push", source, f"someone/{name}"]) == 0 for name, source in sources.items())
    assert main(["push", "hidden-place", "someone/open", "--public"]) == 0
    assert len(hub.repos) == 7 and [name for (_, name), repo in hub.repos.items() if not repo.private] == [
        "someone/open"
    ]
    assert not any(b"hidden-place" in content for repo in hub.repos.values() for content in repo.files().values())


@pytest.mark.parametrize(("status", "said"), [(200, "is public"), (418, "does not say"), (401, None)])
def test_sites_use_a_hub_bucket_only_if_strangers_cannot_see_it(tmp_path, monkeypatch, status, said):
    def answer_as_the_hub(request):
        info = {"id": "lab/run1", "private": False, "createdAt": "2026-01-01T00:00:00.000Z", "size": 0, "totalFiles": 0}
        return request.path == "/api/buckets/lab/run1" and request.reply(status, json.dumps(info).encode())

    monkeypatch.setattr(cloud, "REWRITE_SECONDS", 0.0)
    with hub_gateway.Gateway(answer_as_the_hub) as gateway:
        monkeypatch.setattr(constants, "ENDPOINT", gateway.url)
        keys = {"ENDPOINT": gateway.url, "ACCESS_KEY_ID": hub_gateway.KEY, "SECRET_ACCESS_KEY": hub_gateway.SECRET}
        for name, value in keys.items():
            monkeypatch.setenv(f"HF_S3_{name}", value)
        site = launches.worker(tmp_path, "a", "hf://buckets/lab/run1", own_data=True, max_steps=3)
        if said is None:
            assert site.train().global_step == 3 and "run.json" in gateway.objects
            return
        launches.worker(tmp_path, "b", own_data=True, max_steps=3, net=tiny.model()).train()
        for action in (site.train, lambda: OpenRun(tmp_path / "store").fork("hf://buckets/lab/run1")):
            with pytest.raises(ValueError, match=said):
                action()
        assert not gateway.objects
