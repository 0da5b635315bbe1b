# The paper keeps from 0.5% to 50% of the entries, with and without error feedback.
# hf-muloco sweep ablation-topk --grid topk_fraction=0.005,0.05,0.5 error_feedback=true,false
base: muloco-416m-k8
output_dir: runs/ablation-topk

compression: topk
topk_fraction: 0.1
error_feedback: true
