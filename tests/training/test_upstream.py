"""The private names of Transformers, Accelerate and Datasets that the trainer relies on."""

import inspect
import re

import datasets
import pytest
from accelerate.utils import fsdp2_apply_ac, fsdp2_prepare_model
from transformers import Trainer

from hf_muloco import MuLoCoTrainer
from tests import tiny

HOOKS = sorted(
    {
        name
        for cls in MuLoCoTrainer.__mro__[: MuLoCoTrainer.__mro__.index(Trainer)]
        for name in vars(cls)
        if callable(getattr(Trainer, name, None)) and not name.startswith("__")
    }
)
PRIVATE_HOOKS = [
    "_build_accelerator_args",
    "_clip_grad_norm",
    "_finalize_training",
    "_get_grad_norm",
    "_get_num_items_in_batch",
    "_init_training_state",
    "_load_best_model",
    "_load_from_checkpoint",
    "_load_optimizer_and_scheduler",
    "_load_rng_state",
    "_maybe_log_save_evaluate",
    "_prepare_for_training",
    "_run_epoch",
    "_save_checkpoint",
    "_track_num_input_tokens",
]


@pytest.mark.parametrize("name", PRIVATE_HOOKS)
def test_trainer_still_calls_the_private_method_that_we_override(name):
    assert name in HOOKS, f"Transformers has renamed Trainer.{name}"
    assert f"self.{name}(" in inspect.getsource(Trainer), f"Trainer no longer calls {name}"


@pytest.mark.parametrize("name", HOOKS)
def test_our_override_takes_what_trainers_method_takes(name):
    ours, theirs = (inspect.signature(getattr(cls, name)).parameters for cls in (MuLoCoTrainer, Trainer))
    open_ended = any(parameter.kind is parameter.VAR_KEYWORD for parameter in ours.values())
    assert open_ended or len(ours) == len(theirs), f"Trainer.{name} now takes {list(theirs)}"


@pytest.mark.parametrize(
    "name",
    [
        "_loss_shifts_labels",
        "_get_train_sampler",
        "_remove_unused_columns",
        "_get_collator_with_removed_columns",
        "_get_learning_rate",
        "_total_loss_scalar",
        "_globalstep_last_logged",
    ],
)
def test_trainer_still_has_the_private_name_that_we_read(name):
    assert f"self.{name}" in inspect.getsource(Trainer), f"Transformers has renamed Trainer.{name}"


def test_accelerates_preparation_reads_no_more_than_our_view_of_a_worker_offers():
    source = inspect.getsource(fsdp2_prepare_model) + inspect.getsource(fsdp2_apply_ac)
    read = set(re.findall(r"accelerator\.(\w+)", re.sub(r'""".*?"""|#.*?\n', "", source, flags=re.S)))
    assert read <= {"state", "parallelism_config", "mixed_precision", "is_main_process", "device"}
    assert "torch_device_mesh" in source


def test_a_prepared_model_is_left_alone_and_the_other_private_fields_exist(tmp_path):
    run = tiny.trainer(tmp_path)
    run.create_optimizer()
    assert run.model._is_accelerate_prepared, "Accelerate would wrap the model in DDP over all ranks"
    assert "_n_gpu" in inspect.getsource(type(run.args).__mro__[1])
    assert datasets.Dataset.from_list([{"a": 1}]).to_iterable_dataset()._distributed is None
