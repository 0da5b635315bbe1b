"""Exports, cards, pushes and downloads. `docs/guides/hub.md` describes what a repository holds."""

from hf_muloco.hub.export import export_model
from hf_muloco.hub.repository import PushError, Repository

__all__ = ["PushError", "Repository", "export_model"]
