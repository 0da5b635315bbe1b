# Three fragments take their outer steps in turn, which cuts the peak traffic to a third.
# Add --sync_delay 5 to run each exchange in the background.
base: muloco-416m-k8
output_dir: runs/ablation-streaming

num_fragments: 3
