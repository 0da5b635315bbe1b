"""What a worker of an open run saves in a checkpoint, and what it takes back from one."""

from collections.abc import Mapping

from hf_muloco.distributed.state import StateDict, TensorNames, merge_states, state_of
from hf_muloco.open_run.following import Follower
from hf_muloco.open_run.protocol import records
from hf_muloco.open_run.protocol.records import Place
from hf_muloco.open_run.storage.errors import StoreError

PART_FEEDBACK = "part_feedback/"


def save(follower: Follower, names: TensorNames, step: int, own: Mapping[str, object]) -> StateDict:
    """`own` has the run's `id`, the worker's `name`, and the seat, term and round that its `residuals` are from."""
    residuals = follower.part_feedback.residuals if follower.part_feedback else {}
    parts = {PART_FEEDBACK + name: residual for name, residual in residuals.items()}
    last = follower.last
    # With these, a fork from this state has every seat's data position.
    for_forks = {"seats": follower.seats, "places": records.as_json(list(last.places.values())), "tokens": last.tokens}
    open_run = {**own, "round": last.round, **for_forks}
    values = {"step": step, "weights_step": last.step, "closed": False, "in_flight": None}
    return merge_states(follower.outer.state_dict(names), state_of({}, {0: parts}, open_run=open_run, **values))


def load(follower: Follower, state: StateDict, names: TensorNames, run_id: str | None, place: Place | None) -> None:
    """The weights, the momentum and the step come from the store. This takes the residuals, if they still fit.

    `place` is the worker's data position in the log.
    """
    own = state["values"]["open_run"]
    saved = state["workers"][0]
    if own["id"] != run_id:
        raise StoreError("This state is from another open run. Go on without it, or join that run's store.")
    follower.outer.reset_worker(0)
    follower.outer.load_compressor(0, saved)
    # Residuals from any other moment hold what has been sent since, or what will be trained again.
    if place is not None and own["residuals"] == [place.seat, place.term, place.round]:
        follower.outer.load_feedback(0, saved, names)
    if follower.nodes.store and (feedback := follower.part_feedback) and own.get("round") == follower.last.round:
        parts = (key for key in saved if key.startswith(PART_FEEDBACK))
        feedback.residuals.update({key.removeprefix(PART_FEEDBACK): saved[key].to("cpu", copy=True) for key in parts})
