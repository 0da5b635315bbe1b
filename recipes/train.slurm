#!/usr/bin/env bash
# From the repository's top folder: sbatch --nodes 8 recipes/train.slurm muloco-416m-k8 [--flags ...]
#SBATCH --job-name=muloco
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --gpus-per-node=8
# All of each node's CPUs and memory. A task may otherwise get one CPU for all its ranks.
#SBATCH --exclusive
#SBATCH --mem=0
#SBATCH --time=48:00:00
# A warning 15 minutes before the limit. It must leave time for the rest of a round and a checkpoint.
#SBATCH --signal=B:USR1@900
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail

gpus=${SLURM_GPUS_PER_NODE:-8}
head=$(scontrol show hostnames "$SLURM_JOB_NODELIST" | sed -n 1p)
# The launcher would kill its ranks 30 s after SIGTERM. Slurm's limit is the only one that they need.
export TORCH_ELASTIC_SHUTDOWN_TIMEOUT=86400

# At the warning, the ranks get SIGTERM, and write a checkpoint where the workers next meet.
out_of_time=
trap 'out_of_time=1; scancel --signal=TERM "$SLURM_JOB_ID"' USR1

# A failed rank restarts all ranks in place, twice at most. When a node's launcher is gone, the step ends at once
# instead of waiting for it, and Slurm requeues a job that lost a node. Each start resumes the last whole checkpoint.
# gloo opens a socket to every rank, hence the limit on open files.
# shellcheck disable=SC2016 # each node must expand its own variables
srun --cpu-bind=none --kill-on-bad-exit=1 bash -c \
    'ulimit -n "$(ulimit -Hn)"; exec accelerate launch --machine_rank "$SLURM_NODEID" "$@"' launch \
    --config_file recipes/accelerate/multi_node.yaml \
    --num_machines "$SLURM_NNODES" \
    --num_processes $((SLURM_NNODES * ${gpus##*:})) \
    --main_process_ip "$head" \
    --max_restarts 2 \
    -m hf_muloco train "$@" --resume_from_checkpoint auto &
step=$!

# The trap ends `wait` early, so it is repeated until the step is over.
status=0
wait "$step" || status=$?
while kill -0 "$step" 2>/dev/null; do
    status=0
    wait "$step" || status=$?
done
# --requeue alone does not cover a time limit.
if [[ $out_of_time && $status -ne 0 ]]; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
