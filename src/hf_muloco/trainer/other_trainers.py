"""MuLoCo for subclasses of `Trainer` and `TrainingArguments`, such as TRL's."""

import copyreg
from typing import Any

from transformers import Seq2SeqTrainer, Seq2SeqTrainingArguments, Trainer, TrainingArguments

from hf_muloco.trainer.arguments import MuLoCoTrainingArguments
from hf_muloco.trainer.inheritance import MergedFields, NextToStock
from hf_muloco.trainer.trainer import MuLoCoTrainer


class MuLoCoSeq2SeqTrainingArguments(Seq2SeqTrainingArguments, MuLoCoTrainingArguments):
    """`Seq2SeqTrainingArguments` with MuLoCo's settings.

    Args:
        predict_with_generate: Evaluate what the model generates.
        generation_max_length: The longest text that it generates then.

    The other arguments are those of `Seq2SeqTrainingArguments` and `MuLoCoTrainingArguments`.

    Example:
        ```python
        args = MuLoCoSeq2SeqTrainingArguments("out", num_workers=4, predict_with_generate=True)
        ```
    """


class MuLoCoSeq2SeqTrainer(Seq2SeqTrainer, MuLoCoTrainer):
    """`Seq2SeqTrainer` with MuLoCo. `evaluate` and `predict` generate from the global weights.

    Args:
        model: An encoder-decoder model.
        args: `MuLoCoSeq2SeqTrainingArguments`.

    The other arguments are `Seq2SeqTrainer`'s.

    Example:
        ```python
        config = transformers.T5Config(vocab_size=64, d_model=32, num_layers=1, decoder_start_token_id=0)
        rows = [{"input_ids": ids, "labels": ids} for ids in torch.randint(2, 64, (32, 8))]
        args = MuLoCoSeq2SeqTrainingArguments("out", num_workers=2, max_steps=2, predict_with_generate=True)
        trainer = MuLoCoSeq2SeqTrainer(transformers.T5ForConditionalGeneration(config), args, train_dataset=rows)
        trainer.train()
        written = trainer.predict(rows[:2]).predictions
        ```
    """


_CLASSES: dict[type, Any] = {
    Trainer: MuLoCoTrainer,
    TrainingArguments: MuLoCoTrainingArguments,
    Seq2SeqTrainer: MuLoCoSeq2SeqTrainer,
    Seq2SeqTrainingArguments: MuLoCoSeq2SeqTrainingArguments,
}


def with_muloco(cls: type) -> Any:
    """A subclass of `cls` that trains with MuLoCo, or that has its settings. The same class for the same `cls`.

    Args:
        cls: A subclass of `Trainer` or of `TrainingArguments`.

    Example:
        ```python
        import trl

        SFTTrainer, SFTConfig = with_muloco(trl.SFTTrainer), with_muloco(trl.SFTConfig)
        args = SFTConfig("out", num_workers=4, max_length=512)
        ```
    """
    if not (isinstance(cls, type) and issubclass(cls, Trainer | TrainingArguments)):
        raise TypeError(f"with_muloco takes a subclass of Trainer or of TrainingArguments, not {cls!r:.80}.")
    ours: Any = MuLoCoTrainer if issubclass(cls, Trainer) else MuLoCoTrainingArguments
    if issubclass(cls, ours):
        return cls
    if cls not in _CLASSES:
        namespace = {"__module__": __name__, "__doc__": cls.__doc__, "_made_from": cls}
        _CLASSES[cls] = type(ours)(f"MuLoCo{cls.__name__}", (cls, ours), namespace)
    return _CLASSES[cls]


def _pickle_class(cls: type) -> Any:
    """A class that `with_muloco` made has no name to be imported by, as in a data loader's process."""
    return (with_muloco, (vars(cls)["_made_from"],)) if "_made_from" in vars(cls) else cls.__qualname__


copyreg.pickle(NextToStock, _pickle_class)
copyreg.pickle(MergedFields, _pickle_class)
