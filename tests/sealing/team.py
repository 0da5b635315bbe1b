"""Members with real key files, and a small sealed run of plain loops."""

import threading

import torch

from hf_muloco import DiLoCo, DiLoCoConfig, OpenRun
from hf_muloco.members import key_files
from hf_muloco.open_run.access import open_run_store
from hf_muloco.sealing.keys import write_new_key

ROLES = {"clinic": "worker, operator", "laboratory": "worker", "auditor": "reader", "chair": "operator"}


class Team:
    def __init__(self, folder, roles=ROLES, address=None):
        self.folder, self.store = folder, address or str(folder / "store")
        self.members = self.write_members("members.yaml", roles)

    def write_members(self, file, roles):
        for name in roles:
            self.public(name)
        lines = (f"{name}: {{key: {name}.pub, roles: [{own}]}}\n" for name, own in roles.items())
        (self.folder / file).write_text("".join(lines))
        return str(self.folder / file)

    def public(self, name):
        if not (path := self.folder / f"{name}.pub").exists():
            write_new_key(str(self.folder / name))
        return str(path)

    def keys(self, name):
        return {"members": self.members, "member_key": str(self.folder / f"{name}.key")}

    def flags(self, name):
        return [word for flag, path in self.keys(name).items() for word in (f"--{flag}", path)]

    def run(self, name, address=None):
        return OpenRun(address or self.store, **self.keys(name))

    def open(self, name):
        return open_run_store(self.store, key_files(**self.keys(name)))

    def loop(self, name, until=None, **settings):
        return loop(self.store, until, **{"min_workers": 1} | self.keys(name) | settings)


#: Seeding is for the whole process, and loops may run on several threads.
_building = threading.Lock()


def loop(store, until=None, **settings):
    """Trains to the step `until`, or to the end. Returns the weights."""
    with _building:
        torch.manual_seed(0)
        net = torch.nn.Linear(8, 4)
    config = DiLoCoConfig(run_store=str(store), **{"sync_interval": 2, "max_steps": 12} | settings)
    with DiLoCo(net, optimizer := torch.optim.SGD(net.parameters(), 0.1), config) as diloco:
        while not diloco.is_finished and diloco.global_step != until:
            net(torch.full([8], 0.1 * diloco.global_step)).square().mean().backward()
            optimizer.step()
            optimizer.zero_grad()
            diloco.step(loss=0.5)
    return net.state_dict()
