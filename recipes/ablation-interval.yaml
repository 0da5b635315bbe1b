# The paper varies H from 15 to 240.
# hf-muloco sweep ablation-interval --grid sync_interval=15..240
base: muloco-416m-k8
output_dir: runs/ablation-interval

sync_interval: 60
eval_steps: 15 # for the smallest H. With a larger one, evaluations wait for the outer step
