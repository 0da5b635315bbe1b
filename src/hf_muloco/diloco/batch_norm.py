"""BatchNorm between workers whose data are unlike each other.

In training, BatchNorm takes each batch's own mean and variance out, so a model learns nothing of how the sites differ.
With one set of running statistics it then fails at all of them. So the second half of a run trains with the averaged
statistics held fixed, as the finished model will use them. This is FixBN (Zhong et al., 2023, arXiv 2303.06530).
"""

from torch import nn
from torch.nn.modules.batchnorm import _BatchNorm
from torch.utils.hooks import RemovableHandle


class FixedStatistics:
    def __init__(self, model: nn.Module) -> None:
        self.layers = [
            layer for layer in model.modules() if isinstance(layer, _BatchNorm) and layer.track_running_stats
        ]
        self._hooks: list[RemovableHandle] = []

    def hold(self, is_held: bool) -> None:
        """While they are held, the layers stay in evaluation mode however often the loop calls `model.train()`."""
        if is_held and not self._hooks:
            self._hooks = [layer.register_forward_pre_hook(_use_running_statistics) for layer in self.layers]
        while self._hooks and not is_held:
            self._hooks.pop().remove()


def _use_running_statistics(layer: nn.Module, inputs: object) -> None:
    layer.eval()
