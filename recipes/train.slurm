#!/usr/bin/env bash
# From the repository's top folder: sbatch --nodes 8 recipes/train.slurm muloco-416m-k8 [--flags ...]
#SBATCH --job-name=muloco
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --gpus-per-node=8
#SBATCH --time=48:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail

gpus=${SLURM_GPUS_PER_NODE:-8}
head=$(scontrol show hostnames "$SLURM_JOB_NODELIST" | sed -n 1p)

# A failed rank restarts all ranks, and a requeued job starts here again. Both go on from the last whole checkpoint.
# shellcheck disable=SC2016 # each node must expand its own SLURM_NODEID
srun --cpu-bind=none bash -c 'exec accelerate launch --machine_rank "$SLURM_NODEID" "$@"' launch \
    --config_file recipes/accelerate/multi_node.yaml \
    --num_machines "$SLURM_NNODES" \
    --num_processes $((SLURM_NNODES * ${gpus##*:})) \
    --main_process_ip "$head" \
    --max_restarts 10 \
    -m hf_muloco train "$@" --resume_from_checkpoint auto
