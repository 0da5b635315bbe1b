"""What differential privacy costs on a pretrained model: `python -m benchmarks.privacy`."""
