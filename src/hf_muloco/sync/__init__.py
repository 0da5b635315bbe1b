"""Who is a worker, which fragment is due, and the exchange between workers."""

from hf_muloco.sync.fragments import FragmentSchedule, split_fragments
from hf_muloco.sync.layout import Layout
from hf_muloco.sync.outer import OuterOptimizer, OuterSettings
from hf_muloco.sync.topology import Topology

__all__ = ["FragmentSchedule", "Layout", "OuterOptimizer", "OuterSettings", "Topology", "split_fragments"]
