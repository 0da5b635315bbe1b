"""Speed, memory and loss measurements. `docs/results` has the figures and the method."""
