"""What workers and checkpoints need of a user's inner optimizer: that all its state is in `optimizer.state`."""

from typing import NoReturn

from torch.optim import Optimizer


def unwrapped(optimizer: Optimizer) -> Optimizer:
    """The optimizer inside wrappers that have no state of their own, such as Accelerate's and Lightning's."""
    inner = next((each for each in _wrapped_by(optimizer) if each.state is optimizer.state), None)
    return optimizer if inner is None else unwrapped(inner)


def guard_optimizer(optimizer: Optimizer) -> Optimizer:
    """Refuse one that keeps state elsewhere, at the latest in its first step."""

    def refuse(reason: str) -> NoReturn:
        raise ValueError(f"Hosted workers and checkpoints cannot carry {type(optimizer).__name__}: {reason}.")

    def group_numbers() -> list[dict[str, float]]:
        return [
            {key: each for key, each in group.items() if isinstance(each, int | float)}
            for group in optimizer.param_groups
        ]

    def before_step(*_: object) -> None:
        before[:] = group_numbers()

    def after_step(*_: object) -> None:
        if group_numbers() != before:
            refuse("it keeps state in its param_groups. Choose another optimizer")

    if hasattr(optimizer, "train") and hasattr(optimizer, "eval"):
        refuse("it keeps weights of its own to evaluate, which the outer step would not move. Choose another optimizer")
    if wrapped := _wrapped_by(optimizer):
        refuse(f"it keeps state in the {type(wrapped[0]).__name__} that it wraps. Use that one alone")
    before: list[dict[str, float]] = []
    optimizer.register_step_pre_hook(before_step)
    optimizer.register_step_post_hook(after_step)
    return optimizer


def _wrapped_by(optimizer: Optimizer) -> list[Optimizer]:
    return [each for each in vars(optimizer).values() if isinstance(each, Optimizer) and each is not optimizer]
