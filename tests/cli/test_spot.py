"""The SkyPilot task and the Kubernetes job: their own projects read them, and their commands run here."""

import json
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import kubernetes
import pytest
import yaml

from hf_muloco import OpenRun
from hf_muloco.experiments.recipes import load_recipe
from tests.cli.test_train import small_run
from tests.open_run import launches
from tests.open_run.test_watching import OFFLINE

ROOT = Path(__file__).parents[2]
TASK, JOB = ROOT / "recipes/spot/skypilot.yaml", ROOT / "recipes/spot/kubernetes.yaml"
# `make test` installs it there.
SKYPILOT = Path(sys.prefix, "skypilot/bin/python")
READ_TASK = """
import json, sky, yaml
config = yaml.safe_load(open(sys.argv[1]))
config["envs"].update(RUN_STORE="store", WORKER_NAME="spot-1", RECIPE="team.yaml")
config["secrets"] = dict.fromkeys(config["secrets"], "made-up")
try:
    sky.Task.from_yaml_config(config | {"resources": config["resources"] | {"use_spots": True}})
    sys.exit("A misspelt field was taken.")
except ValueError:
    task = sky.Task.from_yaml_config(config)
(resources,) = task.resources
print(json.dumps([task.run, resources.use_spot, resources.job_recovery["max_restarts_on_errors"]]))
"""


@pytest.mark.slow
def test_skypilot_reads_the_task(tmp_path):
    if not SKYPILOT.exists() and not os.environ.get("CI"):
        pytest.skip("SkyPilot is not installed. Run `make install`.")
    quiet = {"HOME": str(tmp_path), "SKYPILOT_DISABLE_USAGE_COLLECTION": "1", "AWS_EC2_METADATA_DISABLED": "true"}
    command = [SKYPILOT, "-c", OFFLINE + READ_TASK, TASK]
    done = subprocess.run(command, cwd=ROOT, env=os.environ | quiet, capture_output=True, text=True, timeout=180)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout.splitlines()[-1]) == [yaml.safe_load(TASK.read_text())["run"], True, 3]


def as_kubernetes_reads(job):
    """Through its client's types, which drop a field that they do not know."""
    client = kubernetes.client.ApiClient()
    return client.sanitize_for_serialization(kubernetes.client.V1Job.from_dict(job))


def test_kubernetes_reads_every_field_of_the_job():
    job = yaml.safe_load(JOB.read_text())
    assert as_kubernetes_reads(job) == job
    job["spec"]["completionsMode"] = job["spec"].pop("completionMode")
    with pytest.raises((AssertionError, ValueError)):
        assert as_kubernetes_reads(job) == job


def skypilot_command(values):
    values |= {"SKYPILOT_NUM_GPUS_PER_NODE": "1", "WORKER_NAME": "spot-1"}
    return ["bash", "-c", yaml.safe_load(TASK.read_text())["run"]], values


def kubernetes_command(values):
    (container,) = yaml.safe_load(JOB.read_text())["spec"]["template"]["spec"]["containers"]
    given = values | {"GPUS": "1", "INDEX": "1"}
    values = {each["name"]: given.get(each["name"], each.get("value")) for each in container["env"]}
    words = container["command"] + container["args"]
    return [re.sub(r"\$\((\w+)\)", lambda found: values[found[1]], word) for word in words], values


@pytest.mark.exhaustive
def test_a_preempted_worker_of_either_comes_back_under_its_name_in_the_other_and_finishes(tmp_path):
    recipe = load_recipe("quickstart", [*small_run(tmp_path)[2:], "--max_steps", "400", "--num_workers", "1"])
    (tmp_path / "team.yaml").write_text(yaml.safe_dump(recipe | {"eval_strategy": "no", "global_batch_size": 2}))
    values = {"RUN_STORE": str(tmp_path / "store"), "RECIPE": "team.yaml", "OUTPUT_DIR": str(tmp_path / "pod")}
    values["LAUNCH_CONFIG"] = str(ROOT / "recipes/accelerate/cpu.yaml")
    here = {
        "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}",
        "HOME": str(tmp_path),
        "GLOO_SOCKET_IFNAME": "lo",
    }
    run = OpenRun(tmp_path / "store")
    for make, is_preempted in ((skypilot_command, True), (kubernetes_command, False)):
        command, variables = make(dict(values))
        with (tmp_path / "log").open("w") as log:
            worker = subprocess.Popen(command, cwd=tmp_path, env=os.environ | here | variables, stdout=log, stderr=log)
        try:
            if is_preempted:
                launches.wait_for(lambda w=worker: list(tmp_path.glob("store/log/*.json")) or w.poll() is not None, 180)
                worker.send_signal(signal.SIGTERM)
            assert bool(worker.wait(240)) == is_preempted, (tmp_path / "log").read_text()
        finally:
            worker.terminate()
        assert run.status()["state"] == ("paused" if is_preempted else "finished"), (tmp_path / "log").read_text()
    holders = {(delta.name, delta.seat, delta.term) for each in launches.log_of(run.address) for delta in each.deltas}
    assert holders == {("spot-1", 0, 1), ("spot-1", 0, 2)}
