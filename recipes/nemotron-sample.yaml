# A trial of the paper's set-up that needs no gated access: the open sample of Nemotron-CC, under 1,000 documents.
base: muloco-150m-k2
output_dir: runs/nemotron-sample

dataset: nemotron-cc-sample
tokenizer: NousResearch/Meta-Llama-3-8B
global_batch_size: 8
max_steps: 60
warmup_steps: 10
