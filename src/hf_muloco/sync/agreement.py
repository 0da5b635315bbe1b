"""`ControlGroup`, under the name by which release 0.1 showed it as an argument of `CheckpointStore`."""

from hf_muloco.distributed.control_group import ControlGroup


class Agreement(ControlGroup):
    together = ControlGroup.raise_on_all_ranks
