# The paper's 15b run on 1024 GPUs: 16 workers, each 4 replicas of 16 shards.
# Check it with: hf-muloco train muloco-15b-hsdp --dry_run 1024
base: muloco-15b-k16
output_dir: runs/muloco-15b-hsdp

num_replicas: 4
per_device_train_batch_size: 2
activation_checkpointing: true
ddp_timeout: 3600 # a checkpoint, or an exchange over a slow link, takes long at this size
