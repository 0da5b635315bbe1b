"""Separate launches that share only a store, against the plain reference."""

import functools

import pytest

from hf_muloco.method.schedule import split_fragments
from tests import reference, tiny
from tests.open_run import launches

WORKERS, STEPS, INTERVAL = 4, 7, 3


def fragments(count):
    parameters = dict(tiny.model().named_parameters())
    names = list(parameters)
    return [[names[i] for i in each] for each in split_fragments([p.numel() for p in parameters.values()], count)]


LINEAR = functools.partial(reference.linear_rows, bits=8)
#: The trainer's settings, and the reference's.
CASES = {
    "muloco": ({}, {}),
    "diloco": ({"method": "diloco"}, {}),
    "linear with feedback": (
        {"compression": "linear", "compression_bits": 8, "error_feedback": True},
        {"first": LINEAR, "second": LINEAR, "beta": 0.9},
    ),
    "top-k with feedback, a delay and fragments": (
        {"compression": "topk", "topk_fraction": 0.9, "error_feedback": True, "sync_interval": 4}
        | {"num_fragments": 2, "sync_delay": 1},
        {"first": functools.partial(reference.top_k, fraction=0.9), "beta": 0.9, "interval": 4}
        | {"fragments": fragments(2), "delay": 1},
    ),
    "a delay that lands at the end": ({"sync_delay": 2, "offload_outer_state": True}, {"delay": 2}),
}


def train_cases(folder, address, name, names, own):
    found = {}
    for case in names:
        settings = {"num_workers": WORKERS, "min_workers": WORKERS} | CASES[case][0] | own
        trainer = launches.worker(folder / case, name, f"{address}/{len(found)}", **settings)
        trainer.train()
        found[case] = tiny.weights(trainer.model)
    return found


@pytest.mark.slow
def test_four_launches_of_which_one_is_sharded_match_the_plain_reference(tmp_path, address):
    names = list(CASES)[: 1 if address.startswith("s3") else None]
    shapes = {
        "sharded": (2, {"per_device_train_batch_size": 1}),
        "accumulating": (1, {"per_device_train_batch_size": 1, "gradient_accumulation_steps": 2}),
        "c": (1, {}),
        "d": (1, {}),
    }
    first, *others = launches.together(
        *((ranks, train_cases, tmp_path, address, name, names, own) for name, (ranks, own) in shapes.items())
    )
    for case in names:
        method = CASES[case][0].get("method", "muloco")
        expected = reference.train(tiny.model(), tiny.examples(), method, 2, WORKERS, STEPS, **CASES[case][1])
        assert tiny.relative_gap(first[case], expected) < 0.01, case
        assert all(tiny.same(first[case], other[case]) for other in others), case


@pytest.mark.parametrize(
    "settings",
    [
        {"compression": "bf16"},
        {"compression": "rotated", "compression_bits": 8, "error_feedback": True},
        {"compression": "statistical", "compression_bits": 8},
        {"compression": "linear", "compression_bits": 8, "compression_scope": "tensor", "error_feedback": True},
        {"num_fragments": 3},
    ],
    ids=lambda settings: "-".join(map(str, settings.values())),
)
@pytest.mark.slow
def test_a_single_seat_gives_the_fixed_runs_result_with_every_compressor(tmp_path, settings):
    trainer = launches.worker(tmp_path, "a", num_workers=1, **settings)
    trainer.train()
    assert tiny.relative_gap(tiny.weights(trainer.model), tiny.trained(tmp_path, num_workers=1, **settings)) < 0.01
