"""What one faulty member costs with the guard and without, and whether the guard spares healthy ones."""

import math
import random
from pathlib import Path
from statistics import fmean
from typing import Any

from benchmarks.study import members, unusual
from benchmarks.study.ledger import Ledger, recipe, side_by_side
from benchmarks.study.members import FAULTS, OTHER_TEXTS, Member
from hf_muloco.experiments.recipes import Recipe
from hf_muloco.units import table

SEED, FAULTY_FROM, HEALTHY_RUNS, UNUSUAL_RUNS = 1, 30, 60, 140
#: What the search of the part `traffic` found for H = 30. Each worker has one sequence in a step, as it has there.
TUNED = {"sync_interval": 30, "outer_momentum": 0.8, "outer_learning_rate": 0.8, "learning_rate": 0.0156}
CODERS: dict[str, Recipe] = {"fp32": {}, "4 bits": {"compression": "rotated", "compression_bits": 4}}
ABSENT = "absent"


def with_fault(
    ledger: Ledger, workers: int, coder: str, fault: str, acts: bool = True, own_data: bool = False
) -> dict[str, Any]:
    """The last worker has the `fault` from round `FAULTY_FROM` on, or is `ABSENT` from then on."""
    settings = TUNED | CODERS[coder] | {"max_steps": 3000, "num_workers": workers, "global_batch_size": workers}
    settings |= {"seed": SEED}

    def measure() -> dict[str, Any]:
        odd = Member(rounds=range(1, FAULTY_FROM)) if fault == ABSENT else Member(fault=fault, faulty_from=FAULTY_FROM)
        outcome = members.run(recipe(settings), [*[Member()] * (workers - 1), odd], acts, ledger.compiled, own_data)
        named = outcome.first_named(workers - 1)
        return {
            "loss": round(outcome.loss, 5) if math.isfinite(outcome.loss) else None,
            "named_in": named and named - FAULTY_FROM + 1,
            "others_left_out": sum(f.seat != workers - 1 for each in outcome.log for f in each.left_out),
            "paused": bool(outcome.pauses),
        }

    return ledger.entry(
        settings | {"fault": fault, "guard_members": acts} | ({"own_data": True} if own_data else {}), measure
    )


def drawn_run(seed: int) -> tuple[Recipe, list[Member]]:
    """Twenty rounds of healthy workers that come and go, are cut short, and differ in batch and perhaps in text."""
    draw = random.Random(seed)
    workers, has_own_data = draw.choice([3, 4, 4, 8]), seed % 3 == 0
    sequences = 2 if workers == 8 else 8
    settings = TUNED | draw.choice(list(CODERS.values())) | {"max_steps": 600, "warmup_steps": 60, "seed": seed}
    settings |= {"num_workers": workers, "global_batch_size": workers * sequences}
    settings |= draw.choice([{}, {}, {"method": "diloco", "learning_rate": 0.01}])
    drawn = []
    for seat in range(workers):
        first = draw.randint(2, 15) if seat > 1 and draw.random() < 0.5 else 1
        rounds = range(first, draw.choice([21, 21, 21, first + 5]) if seat else 21)
        slow = draw.sample(range(1, 21), draw.choice([0, 2, 20]) if seat else 0)
        text = draw.choice([None, *OTHER_TEXTS] if seat else list(OTHER_TEXTS)) if has_own_data else None
        batch = draw.choice([each for each in (1, 2, 8) if each <= sequences]) / sequences
        drawn.append(Member(batch, rounds, {number: draw.choice([1, 3, 10, 20]) for number in slow}, text))
    return settings, drawn


def healthy(ledger: Ledger, seed: int) -> dict[str, Any]:
    settings, drawn = drawn_run(seed)

    def measure() -> dict[str, Any]:
        outcome = members.run(recipe(settings), drawn, compiled=ledger.compiled)
        deltas = [delta for each in outcome.log for delta in each.deltas]
        return {
            "own_data": any(each.text for each in drawn),
            "deltas": len(deltas),
            "left_out": sum(len(each.left_out) for each in outcome.log),
            "bounded": sum(delta.scale != 1 or delta.discount != 1 for delta in deltas),
            "named": sum(outcome.first_named(seat) is not None for seat in range(len(drawn))),
            "paused": bool(outcome.pauses),
        }

    return ledger.entry({"healthy members": seed}, measure)


def healthy_but_unusual(ledger: Ledger, seed: int) -> dict[str, Any]:
    return ledger.entry({"unusual members": seed}, lambda: unusual.measure(seed))


def _unusual_table(ledger: Ledger) -> str:
    runs, rows = [healthy_but_unusual(ledger, seed) for seed in range(UNUSUAL_RUNS)], []
    for kind in unusual.KINDS:
        own = [each for each in runs if each["kind"] == kind]
        counts = (sum(each[count] for each in own) for count in ("deltas", "left_out", "bounded", "paused"))
        cost = sum(each["loss"] for each in own) / sum(each["unguarded"] for each in own) - 1
        rows.append((kind, len(own), *counts, f"{cost:+.1%}"))
    return table(("Unusual runs", "Runs", "Deltas", "Left out", "Bounded", "Runs paused", "Loss over no guard"), rows)


def _cell(ledger: Ledger, workers: int, coder: str, fault: str, acts: bool = True, own_data: bool = False) -> str:
    loss = with_fault(ledger, workers, coder, fault, acts, own_data)["loss"]
    base = with_fault(ledger, workers, coder, ABSENT)
    return f"{loss / base['loss'] - 1:+.1%}" if loss else "diverged"


def tables(ledger: Ledger) -> str:
    arms = [(workers, coder) for workers in (4, 8) for coder in CODERS]
    rows = [
        (
            fault,
            *(_cell(ledger, *arm, fault) for arm in arms),
            max(with_fault(ledger, *arm, fault)["named_in"] or math.inf for arm in arms),
            _cell(ledger, 4, "fp32", fault, own_data=True),
            _cell(ledger, 4, "fp32", fault, False),
        )
        for fault in FAULTS
    ]
    header = (
        "Fault",
        *(f"K = {workers}, {coder}" for workers, coder in arms),
        "Named in round",
        "Own data",
        "No guard",
    )
    runs = [healthy(ledger, seed) for seed in range(HEALTHY_RUNS)]
    counts = ("deltas", "left_out", "bounded", "named", "paused")
    totals = [
        (name, len(own), *(sum(each[count] for each in own) for count in counts))
        for name, has_own in {"shared data": False, "own data": True}.items()
        if (own := [each for each in runs if each["own_data"] == has_own])
    ]
    base = fmean(with_fault(ledger, *arm, ABSENT)["loss"] for arm in arms)
    labels = ("Healthy runs", "Runs", "Deltas", "Left out", "Bounded", "Workers named", "Runs paused")
    faults = f"{table(header, rows)}\nThe mean loss without the member is {base:.3f}."
    return "\n\n".join([faults, table(labels, totals), _unusual_table(ledger)])


def run(ledger: Ledger, output: Path) -> None:
    side_by_side(healthy_but_unusual, [(ledger, seed) for seed in range(UNUSUAL_RUNS)])
    side_by_side(healthy, [(ledger, seed) for seed in range(HEALTHY_RUNS)])
    jobs = [(workers, coder, fault, True) for workers in (4, 8) for coder in CODERS for fault in (ABSENT, *FAULTS)]
    jobs += [(4, "fp32", fault, *how) for how in ((False,), (True, True)) for fault in FAULTS]
    side_by_side(with_fault, [(ledger, *job) for job in jobs])
    print(tables(ledger))
