"""The outer update: SGD with Nesterov momentum on the pseudogradient."""

from torch import Tensor


def nesterov_update(weights: Tensor, velocity: Tensor, pseudogradient: Tensor, lr: float, momentum: float) -> None:
    """Take one outer step in place: `u = momentum u + lr Psi`, then `weights -= momentum u + lr Psi`."""
    velocity.mul_(momentum)
    velocity.add_(pseudogradient, alpha=lr)
    weights.add_(velocity, alpha=-momentum)
    weights.add_(pseudogradient, alpha=-lr)
