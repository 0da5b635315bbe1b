"""Speed, memory and loss measurements. `docs/benchmarks.md` has the figures and the method."""
