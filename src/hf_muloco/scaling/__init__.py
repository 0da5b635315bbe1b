"""The paper's tables, scaling laws and run plans."""

from typing import TYPE_CHECKING

from hf_muloco.lazy import lazy_exports

if TYPE_CHECKING:
    from hf_muloco.scaling.costs import training_hours
    from hf_muloco.scaling.paper import Hyperparameters, paper_hyperparameters
    from hf_muloco.scaling.short_runs import outer_settings_for
else:
    __getattr__, __dir__ = lazy_exports(
        __name__,
        {
            "costs": ["training_hours"],
            "paper": ["Hyperparameters", "paper_hyperparameters"],
            "short_runs": ["outer_settings_for"],
        },
    )

__all__ = ["Hyperparameters", "outer_settings_for", "paper_hyperparameters", "training_hours"]
