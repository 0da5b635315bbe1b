"""Run recipes/train.slurm under a real one-node Slurm, through a killed rank and a time limit.

    apt-get install slurmctld slurmd slurm-client munge iproute2
    sudo .venv/bin/python -m tests.slurm_run

The daemons run in a network namespace of their own, which has loopback only. It takes about five minutes.
"""

import contextlib
import os
import re
import secrets
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from safetensors.torch import load_file

ROOT = Path(__file__).parents[1]
CONFIG = """\
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
AuthInfo=socket={home}/munge.socket,cred_expire=5
StateSaveLocation={home}/state
SlurmdSpoolDir={home}/spool
SlurmctldPidFile={home}/slurmctld.pid
SlurmdPidFile={home}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SchedulerParameters=sched_interval=2,bf_interval=2
SlurmdParameters=config_overrides
GresTypes=gpu
MailProg=/bin/true
NodeName=localhost NodeAddr=127.0.0.1 CPUs=2 RealMemory=1000 Gres=gpu:2
PartitionName=all Nodes=localhost Default=YES
"""
RECIPE = """\
dataset: {home}/text.txt
tokenizer: train
model_config: {{vocab_size: 300, num_hidden_layers: 1, hidden_size: 16, intermediate_size: 16, num_attention_heads: 1,
  head_dim: 8, max_position_embeddings: 16}}
num_workers: 2
sync_interval: 5
per_device_train_batch_size: 2
lr_scheduler_type: constant
max_steps: 1000000
save_steps: 200
logging_strategy: no
disable_tqdm: true
sample_tokens: 0
ddp_timeout: 60
"""


def wait_for(what, found, seconds):
    deadline = time.monotonic() + seconds
    while not (result := found()):
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(0.2)
    print(what, flush=True)
    return result


def output(*command):
    return subprocess.run(command, capture_output=True, text=True, timeout=60, cwd=ROOT).stdout


@contextlib.contextmanager
def slurm(home):
    for folder in ("state", "spool"):
        (home / folder).mkdir()
    (home / "slurm.conf").write_text(CONFIG.format(home=home))
    # Two files stand for two GPUs, so that the script's request can be met. The ranks find none, and use the CPU.
    (home / "gres.conf").write_text("Name=gpu File=/dev/null\nName=gpu File=/dev/zero\n")
    (home / "munge.key").write_bytes(secrets.token_bytes(128))
    (home / "munge.key").chmod(0o600)
    os.environ["SLURM_CONF"] = str(home / "slurm.conf")
    munge = [f"--{name}-file={home}/munge.{name}" for name in ("key", "pid", "seed")]
    daemons = []
    with (home / "daemons.log").open("w") as log:
        try:
            for command in (
                ["munged", "--foreground", "--force", f"--socket={home}/munge.socket", *munge],
                ["slurmctld", "-D"],
                ["slurmd", "-D", "-N", "localhost"],
            ):
                daemons.append(subprocess.Popen(command, stdout=log, stderr=log))
                time.sleep(1)
            wait_for("Slurm is up", lambda: "idle" in output("sinfo"), 30)
            yield
        except AssertionError:
            print(*(path.read_text()[-3000:] for path in home.glob("*.log")), sep="\n")
            raise
        finally:
            output("scancel", "--user=root", "--signal=KILL", "--full")
            for daemon in reversed(daemons):
                daemon.terminate()
                daemon.wait(60)


def ranks(job):
    """The job's training processes, by rank."""
    found = {}
    for pid in re.findall(r"^(\d+)", output("scontrol", "listpids", job), re.M):
        with contextlib.suppress(OSError):
            if rank := re.search(rb"\0RANK=(\d+)", Path(f"/proc/{pid}/environ").read_bytes()):
                found[int(rank[1])] = int(pid)
    return found


def check(home):
    (home / "text.txt").write_text("\n".join(f"document {n} goes over slow links" for n in range(400)))
    (recipe := home / "recipe.yaml").write_text(RECIPE.format(home=home))
    log, run = home / "job.log", home / "run"
    submit = ["sbatch", "--parsable", "--nodes=1", "--gpus-per-node=2", "--time=3", "--signal=B:USR1@60", f"-o{log}"]
    job = output(*submit, "recipes/train.slurm", str(recipe), "--output_dir", str(run)).strip()
    assert job, "sbatch refused the job"

    def said(pattern):
        return log.exists() and re.search(pattern, log.read_text(errors="replace"))

    wait_for("the first checkpoint is written", (run / "checkpoint-200").exists, 100)
    victim = ranks(job)[1]
    assert len(os.sched_getaffinity(victim)) == len(os.sched_getaffinity(0)), "a rank lacks some of the node's CPUs"
    soft, hard = re.search(r"open files +(\d+) +(\d+)", Path(f"/proc/{victim}/limits").read_text()).groups()
    assert soft == hard, "the limit on open files was not raised"
    os.kill(victim, signal.SIGKILL)
    wait_for("the killed rank's run is resumed", lambda: said(r"Resuming +\S+checkpoint-\d+00,"), 100)
    step = int(wait_for("the warning gives a checkpoint", lambda: said(r"Stopped by SIGTERM at step (\d+)"), 180)[1])
    # The requeued job reads the recipe again, and may now finish.
    recipe.write_text(recipe.read_text().replace("1000000", str(step + 12)))
    wait_for("the requeued job resumes there", lambda: said(rf"Resuming +\S+checkpoint-{step},"), 240)
    wait_for("it completes", lambda: "JobState=COMPLETED" in output("scontrol", "show", "job", job), 60)
    assert "Restarts=1" in output("scontrol", "show", "job", job)
    launcher = ["torchrun", "--nproc_per_node=2", "--master_addr=127.0.0.1", "-m", "hf_muloco", "train", str(recipe)]
    subprocess.run([*launcher, "--output_dir", str(home / "unbroken")], check=True, capture_output=True, timeout=600)
    found, expected = (load_file(folder / "model.safetensors") for folder in (run, home / "unbroken"))
    assert all(found[name].equal(tensor) for name, tensor in expected.items()), "the weights differ"
    print(f"after {step + 12} steps, its weights are those of the unbroken run")


def main():
    if "--inside" not in sys.argv:
        command = ["unshare", "--net", "--uts", sys.executable, "-m", "tests.slurm_run", "--inside"]
        sys.exit(subprocess.call(command, cwd=ROOT))
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    # Slurm resolves names with AI_ADDRCONFIG, which finds nothing while 127.0.0.1 is the only address.
    subprocess.run(["ip", "address", "add", "127.0.0.2/8", "dev", "lo"], check=True)
    subprocess.run(["hostname", "localhost"], check=True)
    os.environ["PATH"] = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    os.environ.update(OMP_NUM_THREADS="1", GLOO_SOCKET_IFNAME="lo", HF_HUB_OFFLINE="1", HF_HUB_DISABLE_TELEMETRY="1")
    with tempfile.TemporaryDirectory() as folder, slurm(Path(folder)):
        check(Path(folder))


if __name__ == "__main__":
    main()
