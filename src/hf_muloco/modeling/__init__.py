"""The paper's Gemma 3-style model. Importing this package registers it with the Auto classes."""

from transformers import AutoConfig, AutoModel, AutoModelForCausalLM

from hf_muloco.modeling.config import MODEL_SIZES, MuLoCoGemmaConfig
from hf_muloco.modeling.model import MuLoCoGemmaForCausalLM, MuLoCoGemmaModel

AutoConfig.register(MuLoCoGemmaConfig.model_type, MuLoCoGemmaConfig, exist_ok=True)
AutoModel.register(MuLoCoGemmaConfig, MuLoCoGemmaModel, exist_ok=True)
AutoModelForCausalLM.register(MuLoCoGemmaConfig, MuLoCoGemmaForCausalLM, exist_ok=True)

__all__ = ["MODEL_SIZES", "MuLoCoGemmaConfig", "MuLoCoGemmaForCausalLM", "MuLoCoGemmaModel"]
