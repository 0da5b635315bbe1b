"""The outer update: SGD with Nesterov momentum on the pseudogradient."""

from torch import Tensor


def nesterov_update(weights: Tensor, velocity: Tensor, pseudogradient: Tensor, lr: float, momentum: float) -> None:
    """Take one outer step in place: `u = momentum u + lr Psi`, then `weights -= momentum u + lr Psi`.

    Args:
        weights: The global weights.
        velocity: `u`.
        pseudogradient: `Psi`, the workers' mean of global minus local weights.
        lr: The outer rate.
        momentum: The outer momentum.

    Example:
        ```python
        weights, velocity = torch.ones(4), torch.zeros(4)
        nesterov_update(weights, velocity, torch.full((4,), 0.1), lr=0.9, momentum=0.8)
        ```
    """
    velocity.mul_(momentum)
    velocity.add_(pseudogradient, alpha=lr)
    weights.add_(velocity, alpha=-momentum)
    weights.add_(pseudogradient, alpha=-lr)
