"""Other people's models, small and without dropout, each with data that it takes."""

import torch
import transformers as hf
from torch import nn

VOCABULARY, LENGTH = 64, 8
BLOCKS = {"hidden_size": 16, "intermediate_size": 20, "num_hidden_layers": 2, "num_attention_heads": 2}
TEXT = BLOCKS | {"vocab_size": VOCABULARY}
NO_DROPOUT = {"hidden_dropout_prob": 0.0, "attention_probs_dropout_prob": 0.0}
BOTH_SIDES = {
    f"{side}_{name}": size
    for side in ("encoder", "decoder")
    for name, size in {"layers": 2, "attention_heads": 2, "ffn_dim": 20}.items()
} | {"vocab_size": VOCABULARY, "d_model": 16, "dropout": 0.0}
IMAGES = BLOCKS | {"image_size": 8, "patch_size": 4}
SPECIAL = {"pad_token_id": 0, "bos_token_id": 1, "eos_token_id": 2, "decoder_start_token_id": 1}


class Plain(nn.Module):
    """No Transformers model: a scalar, a layer that is used twice, and no embedding."""

    def __init__(self):
        super().__init__()
        self.layer, self.head, self.scale = (
            nn.Linear(LENGTH, LENGTH),
            nn.Linear(LENGTH, 1),
            nn.Parameter(torch.ones(())),
        )

    def forward(self, features, labels):
        guess = self.scale * self.head(self.layer(self.layer(features).tanh()))[:, 0]
        return {"loss": (guess - labels).square().mean(), "logits": guess}


def llama(**changes):
    return hf.LlamaForCausalLM(hf.LlamaConfig(**TEXT | changes))


def _shared_layers():
    net = llama()
    net.model.layers[1].mlp.up_proj.weight = net.model.layers[0].mlp.up_proj.weight
    net._tied_weights_keys = {"model.layers.1.mlp.up_proj.weight": "model.layers.0.mlp.up_proj.weight"}
    net.all_tied_weights_keys = dict(net._tied_weights_keys)
    return net


def _wav2vec2(**changes):
    quiet = dict.fromkeys(("hidden", "attention", "activation", "final", "feat_proj"), 0.0)
    config = hf.Wav2Vec2Config(
        **TEXT | {f"{name}_dropout": rate for name, rate in quiet.items()} | {"layerdrop": 0.0} | changes,
        conv_dim=(8, 8),
        conv_stride=(2, 2),
        conv_kernel=(4, 4),
        num_conv_pos_embeddings=4,
        num_conv_pos_embedding_groups=2,
        apply_spec_augment=False,
        ctc_loss_reduction="mean",
    )
    return hf.Wav2Vec2ForCTC(config)


# By name: how to build the model, and the kind of its data.
MODELS = {
    "llama": (llama, "tokens"),
    "gpt2": (
        lambda: hf.GPT2LMHeadModel(hf.GPT2Config(**TEXT, resid_pdrop=0.0, embd_pdrop=0.0, attn_pdrop=0.0, **SPECIAL)),
        "tokens",
    ),
    "llama with shared layers": (_shared_layers, "tokens"),
    "opt": (lambda **more: hf.OPTForCausalLM(hf.OPTConfig(**TEXT | more, ffn_dim=20, dropout=0.0)), "tokens"),
    "bert masked": (lambda: hf.BertForMaskedLM(hf.BertConfig(**TEXT, **NO_DROPOUT)), "tokens"),
    "bert classifier": (lambda: hf.BertForSequenceClassification(hf.BertConfig(**TEXT, **NO_DROPOUT)), "classes"),
    "albert": (lambda: hf.AlbertForMaskedLM(hf.AlbertConfig(**TEXT, embedding_size=8)), "tokens"),
    "t5": (
        lambda: hf.T5ForConditionalGeneration(
            hf.T5Config(**TEXT, d_ff=20, d_kv=8, num_decoder_layers=2, dropout_rate=0.0, **SPECIAL)
        ),
        "tokens",
    ),
    "bart": (lambda **more: hf.BartForConditionalGeneration(hf.BartConfig(**BOTH_SIDES | more)), "tokens"),
    "vit": (lambda: hf.ViTForImageClassification(hf.ViTConfig(**IMAGES)), "images"),
    "resnet": (
        lambda: hf.ResNetForImageClassification(hf.ResNetConfig(embedding_size=4, hidden_sizes=[8, 8], depths=[1, 1])),
        "images",
    ),
    "clip": (lambda: hf.CLIPModel(hf.CLIPConfig(text_config=TEXT, vision_config=IMAGES, projection_dim=8)), "captions"),
    "wav2vec2": (_wav2vec2, "waves"),
    "whisper": (
        lambda: hf.WhisperForConditionalGeneration(
            hf.WhisperConfig(
                **BOTH_SIDES, **SPECIAL, num_mel_bins=4, max_source_positions=6, begin_suppress_tokens=None
            )
        ),
        "spectra",
    ),
    "plain module": (Plain, "numbers"),
}


def model(name, seed=0, **changes):
    torch.manual_seed(seed)
    return MODELS[name][0](**changes)


def rows(name, count=16):
    """Examples for the model `name`, numbered in `id`."""
    generator, made = torch.Generator().manual_seed(1), []
    for number in range(count):
        ids, noise = torch.randint(3, VOCABULARY, (LENGTH,), generator=generator), torch.randn(192, generator=generator)
        row = {
            "tokens": {"input_ids": ids, "labels": ids},
            "classes": {"input_ids": ids, "labels": ids[0] % 2},
            "images": {"pixel_values": noise.view(3, 8, 8), "labels": ids[0] % 2},
            "captions": {"input_ids": ids, "pixel_values": noise.view(3, 8, 8)},
            "waves": {"input_values": noise[:64], "labels": ids[:3]},
            "spectra": {"input_features": noise[:48].view(4, 12), "labels": ids},
            "numbers": {"features": noise[:LENGTH], "labels": noise[-1]},
        }[MODELS[name][1]]
        made.append(row | {"id": number})
    return made


class Collator:
    """Notes the examples that it is given."""

    def __init__(self):
        self.seen = []

    def __call__(self, examples):
        self.seen += [int(example["id"]) for example in examples]
        batch = hf.default_data_collator([{k: v for k, v in each.items() if k != "id"} for each in examples])
        return batch | ({} if "labels" in batch else {"return_loss": True})
