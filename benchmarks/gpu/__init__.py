"""Speed, utilisation and memory on one GPU: `python -m benchmarks gpu`."""
