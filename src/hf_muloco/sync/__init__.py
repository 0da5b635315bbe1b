"""The names that release 0.1 offered here. `DiLoCo` is the simpler way to the same outer step."""

from hf_muloco.diloco.outer import OuterSettings
from hf_muloco.diloco.schedule import FragmentSchedule, split_fragments
from hf_muloco.distributed.layout import Layout
from hf_muloco.distributed.topology import Topology
from hf_muloco.sync.outer import OuterOptimizer

__all__ = ["FragmentSchedule", "Layout", "OuterOptimizer", "OuterSettings", "Topology", "split_fragments"]
