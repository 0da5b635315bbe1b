"""The method: `DiLoCo`, its config, the outer step, hosted workers, and what an exchange is."""

from typing import TYPE_CHECKING

from hf_muloco.lazy import lazy_exports

if TYPE_CHECKING:
    from hf_muloco.diloco.config import DiLoCoConfig
    from hf_muloco.diloco.core import DiLoCo, OuterStepInfo
    from hf_muloco.diloco.faults import NonFiniteError
else:
    __getattr__, __dir__ = lazy_exports(
        __name__, {"config": ["DiLoCoConfig"], "core": ["DiLoCo", "OuterStepInfo"], "faults": ["NonFiniteError"]}
    )

__all__ = ["DiLoCo", "DiLoCoConfig", "NonFiniteError", "OuterStepInfo"]
