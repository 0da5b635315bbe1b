# Several machines. On each, add --machine_rank N --main_process_ip HOST, and the counts if they differ.
# With --max_restarts N, a dead rank starts all again, and a recipe with `resume_from_checkpoint: auto` carries on.
compute_environment: LOCAL_MACHINE
distributed_type: FSDP
mixed_precision: "no" # the recipe's `bf16` decides
num_machines: 2
num_processes: 16 # on all machines together
machine_rank: 0
main_process_port: 29500
rdzv_backend: static
same_network: true
fsdp_config:
  fsdp_version: 2
  fsdp_auto_wrap_policy: TRANSFORMER_BASED_WRAP
  fsdp_reshard_after_forward: true
  fsdp_cpu_ram_efficient_loading: false
