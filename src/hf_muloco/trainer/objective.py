"""What decides a trainer's loss beside its model and data. The workers of an open run must agree on it."""

import json
import re

from transformers import Trainer

from hf_muloco.diloco import compatibility

#: The fields of TRL's configs that change the loss. Those for speed, memory and reading the data are left out.
LOSS_SETTING = re.compile(
    r"loss_(type|weights)|(completion|assistant)_only_loss|eos_token|router_aux_loss_coef|disable_dropout"
    r"|beta|delta|epsilon(_high)?|label_smoothing|use_weighting|ld_alpha|f_divergence_type|f_alpha_divergence_coef"
    r"|discopop_tau|(un)?desirable_weight|center_rewards_coefficient|sync_ref_model|ref_model_(mixup_alpha|sync_steps)"
    r"|temperature|top_[pk]|min_p|repetition_penalty|chat_template_kwargs|num_generations|num_iterations"
    r"|(sapo|vespo)_\w+|importance_sampling_level|reward_(weights|clip_range)|multi_objective_aggregation"
    r"|scale_rewards|normalize_advantages|mask_truncated_completions|top_entropy_quantile|entropy_\w+"
    r"|use_adaptive_entropy|off_policy_mask_threshold|use_bias_correction_kl"
)
#: Columns in which TRL keeps a reference model's log-probabilities. Each device rounds them in its own way.
DERIVED_COLUMN = re.compile(r"(ref|reference)_\w*logps")
LIBRARIES = ("trl", "sentence_transformers")


def describe_objective(trainer: Trainer) -> dict[str, object]:
    described = {name: value for name, value in trainer.args.to_dict().items() if LOSS_SETTING.fullmatch(name)}
    # `to_dict` hides every field that ends in `_token`, and runs have recorded that mask under the field's name.
    if described.pop("eos_token", None):
        described["the end token"] = trainer.args.eos_token
    classes = (each for each in type(trainer).__mro__ if each.__module__.partition(".")[0] in LIBRARIES)
    if known := next(classes, None):
        described["the trainer"] = known.__name__
    if hasattr(trainer.processing_class, "chat_template"):
        template = trainer.processing_class.chat_template
        described["the chat template"] = template and compatibility.digest({"": template})[:16]
    if hasattr(loss := getattr(trainer, "loss", None), "get_config_dict"):
        settings = {name: each for name, each in loss.get_config_dict().items() if isinstance(each, int | float)}  # type: ignore[union-attr]
        own = {name: each for name, each in settings.items() if not name.endswith(("batch_size", "devices", "tokens"))}
        described |= {"the loss": type(loss).__name__.removeprefix("Cached")}
        described |= {f"the loss's {name}": each for name, each in own.items()}
    return json.loads(json.dumps(described, default=lambda each: type(each).__name__))
