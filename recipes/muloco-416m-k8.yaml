# The paper's working point, written out in full: 416m parameters, 8 workers, 8.6B tokens.
base: paper
output_dir: runs/muloco-416m-k8

model_size: 416m
method: muloco
num_workers: 8

global_batch_size: 512
max_steps: 8160
learning_rate: 0.0625
weight_decay: 0.00125
outer_learning_rate: 0.9
outer_momentum: 0.8
