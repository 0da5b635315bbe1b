# The paper varies: linear or statistical; 2, 4 or 8 bits; row or tensor; with and without error feedback.
# hf-muloco sweep ablation-quantization --grid compression=linear,statistical compression_bits=2,4,8
base: muloco-416m-k8
output_dir: runs/ablation-quantization

compression: statistical
compression_bits: 4
compression_scope: row
error_feedback: false
