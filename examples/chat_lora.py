"""Fine-tune a chat model with LoRA, on TRL's `SFTTrainer` and with MuLoCo's workers. Needs the `chat` extra.

    python examples/chat_lora.py --model OWNER/MODEL --chats chats.jsonl --output_dir runs/chat --num_workers 2

Each line of the file is {"messages": [{"role": "user", "content": ...}, {"role": "assistant", "content": ...}]}. Every
field of `SFTConfig` and of MuLoCo is a flag. Under `torchrun` or `accelerate launch`, the workers are processes.
"""

from dataclasses import dataclass, field

import datasets
import peft
import trl
from transformers import HfArgumentParser

from hf_muloco.trainer.other_trainers import with_muloco

SFTTrainer, SFTConfig = with_muloco(trl.SFTTrainer), with_muloco(trl.SFTConfig)


@dataclass
class Inputs:
    model: str = field(metadata={"help": "A causal language model with a chat template: a folder or a Hub id."})
    chats: str = field(metadata={"help": "A JSON Lines file of conversations."})
    lora_rank: int = 16


def main() -> None:
    inputs, args = HfArgumentParser([Inputs, SFTConfig]).parse_args_into_dataclasses()
    chats = datasets.load_dataset("json", data_files=inputs.chats, split="train").train_test_split(0.05, seed=args.seed)
    lora = peft.LoraConfig(r=inputs.lora_rank, target_modules="all-linear", task_type="CAUSAL_LM")
    trainer = SFTTrainer(inputs.model, args, train_dataset=chats["train"], eval_dataset=chats["test"], peft_config=lora)
    trainer.train()
    trainer.save_model()
    trainer.log_metrics("eval", trainer.evaluate())


if __name__ == "__main__":
    main()
