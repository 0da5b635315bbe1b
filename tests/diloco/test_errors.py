"""No error leaves a ruined model, and what a plain loop cannot do rightly is refused."""

import copy
import gc
import itertools
import sys

import pytest
import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel
from torch.optim.optimizer import register_optimizer_step_pre_hook

from hf_muloco import DiLoCo, Muon
from hf_muloco.compression import register_compressor, registry
from tests import tiny
from tests.diloco import loops
from tests.diloco.test_core import start
from tests.ranks import run_ranks


class Interrupting:
    """Ctrl-C at the `number`th call that the package makes on this thread, of Python's functions or of PyTorch's."""

    def __init__(self, number):
        self.remaining, self.places = number, []

    def __enter__(self):
        # A collection would add the calls of finalizers to the count, and an error from one of those can crash
        # Python 3.11, which then frees the profile function just before it calls it.
        gc.disable()
        sys.setprofile(self._count)

    def __exit__(self, kind, *_):
        self.stop()
        return kind is KeyboardInterrupt

    def stop(self, **_):
        sys.setprofile(None)
        gc.enable()

    def first_calls(self):
        """After a step that it has not interrupted: the number of the first call from each place in the code."""
        return sorted({place: number for number, place in reversed(list(enumerate(self.places, 1)))}.values())

    def last_calls(self):
        return sorted({place: number for number, place in enumerate(self.places, 1)}.values())

    def _count(self, frame, event, _):
        caller = frame.f_back if event == "call" else frame
        # Python drops an error that is raised while it closes a generator.
        is_generator = event == "call" and frame.f_code.co_flags & 0x20
        if event in ("call", "c_call") and "hf_muloco" in caller.f_code.co_filename and not is_generator:
            self.places.append((caller.f_code, caller.f_lasti))
            self.remaining -= 1
            if not self.remaining:
                raise KeyboardInterrupt


COMPRESSED = {"compression": "linear", "error_feedback": True, "error_feedback_stages": 2}
LOOPS = {
    "plain": {},
    "hosted and compressed": COMPRESSED | {"num_workers": 2},
    "delayed": {"sync_delay": 1, "sync_interval": 2},
    "own outer optimizer": {"outer_optimizer": lambda weights: torch.optim.Adam(weights, 0.01)},
    "open": {"max_steps": 8, "run_store": True},
}


@pytest.mark.parametrize("case", LOOPS)
@pytest.mark.slow
def test_an_error_at_any_call_of_an_outer_step_leaves_the_workers_weights_or_the_global_ones(tmp_path, case):
    def last_step(number):
        settings, model = {"sync_interval": 3} | LOOPS[case], loops.net()
        settings |= {"run_store": str(tmp_path / str(number))} if "run_store" in settings else {}
        optimizer, outer_optimizer = loops.inner(model), settings.pop("outer_optimizer", None)
        rates = dict.fromkeys(loops.RATES) if outer_optimizer else {}
        diloco = DiLoCo(model, optimizer, loops.config(**settings | rates), outer_optimizer)
        loops.train(diloco, model, optimizer, 2)
        for worker in diloco.workers_in_turn():
            loops.inner_step(model, optimizer, worker, 2)
        before = tiny.weights(model)
        with (interrupting := Interrupting(number)):
            diloco.step()
        after = tiny.weights(model)
        with diloco.global_weights():
            found = before, after, tiny.weights(model), interrupting
        diloco.release()
        return found

    # What other tests have not closed would watch the outer optimizer's step, and so add calls to the count.
    gc.collect()
    own, blended, moved, unbroken = last_step(-1)
    first, seen = tiny.weights(loops.net()), set()
    # The calls in between repeat those for other tensors.
    for number in sorted({*unbroken.first_calls(), *unbroken.last_calls()}):
        _, found, lent, _ = last_step(number)
        kinds = {"own": own, "old": first, "new": moved, "blended": blended}
        seen.add(kind := next((name for name, each in kinds.items() if tiny.same(found, each)), None))
        assert kind and (tiny.same(lent, first) or tiny.same(lent, moved)), number
    assert seen >= {"own", "old", "new"}


@pytest.mark.slow
def test_an_error_at_any_call_of_a_trainers_outer_step_leaves_a_model_that_can_be_saved(tmp_path):
    def train(number):
        interrupting, own = Interrupting(number), {}

        def begin(model, **_):
            own.update(tiny.weights(model))
            interrupting.__enter__()

        # The second hosted worker takes its step first, so the last of these is the first worker's.
        turns = itertools.count(1)
        arm = tiny.At("on_optimizer_step", lambda **given: next(turns) == 2 and begin(**given), [3])
        callbacks = [arm, tiny.At("on_step_end", interrupting.stop)]
        trainer = tiny.trainer(tmp_path, tiny.model(num_hidden_layers=1), max_steps=3, callbacks=callbacks)
        try:
            trainer.train()
        except KeyboardInterrupt:
            interrupting.stop()
        found = tiny.weights(trainer.model)
        trainer.save_model()
        return own, found, tiny.load_weights(tmp_path), interrupting

    own, moved, _, unbroken = train(-1)
    start = tiny.weights(tiny.model(num_hidden_layers=1))
    for number in unbroken.last_calls():
        _, found, saved, _ = train(number)
        assert any(tiny.same(found, each) for each in (own, start, moved)), number
        assert tiny.same(saved, start) or tiny.same(saved, moved), number
    assert number > 500


def test_after_a_failed_outer_step_it_neither_goes_on_nor_saves_a_half_moved_state(monkeypatch):
    model = loops.net()
    diloco = DiLoCo(model, optimizer := loops.inner(model), loops.config(), lambda weights: Muon(weights))
    monkeypatch.setattr(Muon, "step", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        loops.train(diloco, model, optimizer)
    for call in (diloco.step, diloco.state_dict):
        with pytest.raises(RuntimeError, match="the model holds the global weights"):
            call()
    diloco.close()
    assert tiny.same(tiny.weights(model), tiny.weights(loops.net()))


def test_gradients_that_are_pending_between_turns_stay_each_workers_own():
    def train(halves):
        model = loops.net()
        with DiLoCo(model, optimizer := loops.inner(model), loops.config(num_workers=2)) as diloco:
            for step, rows in itertools.product(range(5), halves):
                for worker in diloco.workers_in_turn():
                    batch = torch.randn(8, 20, generator=torch.Generator().manual_seed(10 * step + worker))
                    model(batch[rows]).square().sum().div(8).backward()
                    if rows is halves[-1]:
                        optimizer.step()
                        optimizer.zero_grad()
                if rows is halves[-1]:
                    diloco.step()
        return tiny.weights(model)

    torch.testing.assert_close(train([slice(0, 4), slice(4, 8)]), train([slice(None)]))


class MasterWeights(torch.optim.Optimizer):
    def __init__(self, parameters):
        super().__init__(parameters, {})

    @torch.no_grad()
    def step(self):
        for weight in self.param_groups[0]["params"]:
            weight.copy_(self.state[weight].setdefault("master", weight.double()).sub_(weight.grad, alpha=0.05))


def refusals(rank, workers):
    def two_optimizers(model):
        return [torch.optim.Muon([model[2].weight]), torch.optim.AdamW([model[0].weight])]

    for make, cause in (
        (two_optimizers, "second optimizer, AdamW, has stepped 0.weight"),
        (lambda model: [MasterWeights(model.parameters())], "weights of its own"),
    ):
        optimizers = make(model := loops.net())
        with pytest.raises(ValueError, match=cause), DiLoCo(model, optimizers[0], loops.config(**workers)) as diloco:
            for _ in diloco.workers_in_turn():
                model(torch.ones(2, 20)).sum().backward()
                for optimizer in optimizers:
                    optimizer.step()
            diloco.step()


def test_a_second_optimizer_and_one_with_weights_of_its_own_are_refused_in_one_process():
    refusals(0, {"num_workers": 2})


def under_a_launcher(rank):
    dist.init_process_group("gloo")
    refusals(rank, {})
    counts = []
    for wrap in (torch.nn.Sequential, lambda model: torch.compile(model, backend="eager")):
        model = wrap(DistributedDataParallel(loops.net()))
        counts.append(DiLoCo(model, loops.inner(model), timeout=60).num_workers)
    model = torch.nn.Sequential(DistributedDataParallel(loops.net()), torch.nn.Linear(3, 1))
    with pytest.raises(ValueError, match=r"leaves out 1\.weight"):
        DiLoCo(model, loops.inner(model), timeout=60)
    return counts


def test_under_a_launcher_they_are_refused_too_and_ddp_is_found_inside_wrappers():
    assert run_ranks(2, under_a_launcher) == [[1, 1]] * 2


@pytest.mark.parametrize(
    "schedule",
    [
        lambda optimizer: torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.02, 10, base_momentum=0.2),
        lambda optimizer: torch.optim.lr_scheduler.CyclicLR(optimizer, 0.01, 0.02, 3, base_momentum=0.2),
    ],
)
def test_a_scheduler_that_cycles_momentum_cycles_muons(schedule):
    ours, theirs = (torch.nn.Parameter(torch.zeros(12, 30)) for _ in range(2))
    plain = torch.optim.SGD([theirs], 0.02, momentum=0.9)
    optimizers, momentum = (Muon([ours]), plain), torch.zeros(12, 30)
    schedules = [schedule(each) for each in optimizers]
    for _ in range(8):
        ours.grad = torch.randn(12, 30)
        theirs.grad = copy.deepcopy(ours.grad)
        for each in (*optimizers, *schedules):
            each.step()
        momentum = plain.state[theirs]["momentum_buffer"]
    torch.testing.assert_close(optimizers[0].state[ours]["momentum_buffer"], momentum)


class Smoothed(loops.Signs):
    """Its payload depends on how often it has been called."""

    calls = 0

    def encode(self, matrix):
        self.calls += 1
        return super().encode(matrix * (1 + 1 / self.calls))

    def state_dict(self):
        return {"calls": torch.tensor(self.calls)}

    def load_state_dict(self, state):
        self.calls = int(state["calls"])


def test_a_compressors_state_is_resumed_and_a_change_in_its_decoding_is_found(tmp_path, monkeypatch):
    monkeypatch.setattr(registry, "_factories", {})
    register_compressor("smoothed", Smoothed)
    diloco, model, optimizer = start(compression="smoothed", num_workers=2)
    loops.train(diloco, model, optimizer, 6)
    saved = copy.deepcopy([model.state_dict(), optimizer.state_dict(), diloco.state_dict()])
    with diloco:
        loops.train(diloco, model, optimizer)
    again = start(compression="smoothed", num_workers=2)
    for part, state in zip((*again[1:], again[0]), saved, strict=True):
        part.load_state_dict(state)
    with again[0]:
        loops.train(*again)
    assert tiny.same(tiny.weights(again[1]), tiny.weights(model))
    start(compression="smoothed", run_store=tmp_path, max_steps=4)[0].close()
    monkeypatch.setattr(Smoothed, "decode", lambda *given: 2 * loops.Signs.decode(*given))
    with pytest.raises(ValueError, match="decodes otherwise here"):
        start(compression="smoothed", run_store=tmp_path, max_steps=4)


def test_an_earlier_diloco_that_is_collected_during_a_step_does_not_fail_that_step():
    def make():
        return DiLoCo(model := loops.net(), optimizer := loops.inner(model), loops.config()), model, optimizer

    def collect(*_):
        earlier.clear()
        gc.collect()

    earlier = [make()]
    with register_optimizer_step_pre_hook(collect):
        diloco, model, optimizer = make()
        loops.train(diloco, model, optimizer, 1)
    assert diloco.global_step == 1
