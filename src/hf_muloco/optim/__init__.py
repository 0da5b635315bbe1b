"""The inner optimizer (Muon, with AdamW for the other parameters) and the outer update."""

from hf_muloco.optim.distributed import local_shard
from hf_muloco.optim.muon import Muon, route_parameters
from hf_muloco.optim.newton_schulz import orthogonalize
from hf_muloco.optim.outer import nesterov_update

__all__ = ["Muon", "local_shard", "nesterov_update", "orthogonalize", "route_parameters"]
