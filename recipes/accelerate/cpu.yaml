# Four processes on CPU. Accelerate starts several only for a distributed type such as FSDP, not for --cpu.
compute_environment: LOCAL_MACHINE
distributed_type: FSDP
mixed_precision: "no" # the recipe's `bf16` decides
num_machines: 1
num_processes: 4
gpu_ids: "-1" # hides any GPU, which the processes could not share
fsdp_config:
  fsdp_version: 2
  fsdp_auto_wrap_policy: TRANSFORMER_BASED_WRAP
  fsdp_reshard_after_forward: true
  fsdp_cpu_ram_efficient_loading: false
