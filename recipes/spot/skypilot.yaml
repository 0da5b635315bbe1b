# One spot worker of an open run. From the repository's top folder, once for each worker:
#
#   sky jobs launch recipes/spot/skypilot.yaml --name spot-1 --env WORKER_NAME=spot-1 \
#     --env RUN_STORE=s3://team/run --env RECIPE=team.yaml --secret AWS_ACCESS_KEY_ID --secret AWS_SECRET_ACCESS_KEY
#
# Add --secret HF_TOKEN for gated models and data, or to push. The working folder is uploaded, but for what
# .gitignore names, so keep keys out of it or in a file that ends in .env.
#
# After a preemption, SkyPilot runs it again on another machine. Under its old name it has its seat back at once.
name: muloco-worker
workdir: .

resources:
  accelerators: H100:8
  use_spot: true
  disk_size: 512
  job_recovery:
    # A preemption does not count as an error. An evicted worker's restarts do, so they end.
    max_restarts_on_errors: 3

envs:
  RUN_STORE: null
  WORKER_NAME: null
  RECIPE: null
  LAUNCH_CONFIG: recipes/accelerate/fsdp.yaml
  # If it is empty, S3 is asked for the bucket's region.
  AWS_REGION: ""

secrets:
  AWS_ACCESS_KEY_ID: null
  AWS_SECRET_ACCESS_KEY: null
  HF_TOKEN: ""

setup: |
  uv venv --seed --python 3.11 ~/muloco
  ~/muloco/bin/pip install ".[aws]"

run: |
  export PATH=~/muloco/bin:$PATH
  [ -n "$AWS_REGION" ] || unset AWS_REGION
  exec accelerate launch --config_file "$LAUNCH_CONFIG" --num_processes "$SKYPILOT_NUM_GPUS_PER_NODE" \
    -m hf_muloco train "$RECIPE" --run_store "$RUN_STORE" --worker_name "$WORKER_NAME"
