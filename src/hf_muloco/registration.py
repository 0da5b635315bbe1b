"""Let Transformers' Auto classes find our model after a bare `import hf_muloco`, without importing either."""

import importlib
import importlib.util
import sys
from collections.abc import Sequence
from importlib.abc import MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

MODEL_TYPE = "muloco_gemma"
AUTO_CONFIG_MODULE = "transformers.models.auto.configuration_auto"


def register_when_needed() -> None:
    if AUTO_CONFIG_MODULE in sys.modules:
        _watch_lookups(sys.modules[AUTO_CONFIG_MODULE])
    else:
        sys.meta_path.insert(0, _AfterAutoConfigImport())


class _RegisteredConfigs(dict[str, type]):
    """Transformers asks whether a model type is in here before it takes it. Importing our model registers it."""

    def __contains__(self, model_type: object) -> bool:
        if model_type == MODEL_TYPE:
            importlib.import_module("hf_muloco.modeling")
        return super().__contains__(model_type)


def _watch_lookups(module: ModuleType) -> None:
    # Transformers has no public way to register a model by name alone.
    configs = module.CONFIG_MAPPING
    configs._extra_content = _RegisteredConfigs(configs._extra_content)


class _AfterAutoConfigImport(MetaPathFinder):
    """Leaves the finding to the other finders, and calls `_watch_lookups` once the module has run."""

    _is_searching = False

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        if name != AUTO_CONFIG_MODULE or self._is_searching:
            return None
        self._is_searching = True
        try:
            spec = importlib.util.find_spec(name)
        finally:
            self._is_searching = False
        if spec is not None and spec.loader is not None:
            run_module = spec.loader.exec_module

            def run_and_watch(module: ModuleType) -> None:
                run_module(module)
                # Some loaders serve many modules.
                if module.__name__ == AUTO_CONFIG_MODULE:
                    _watch_lookups(module)

            spec.loader.exec_module = run_and_watch  # type: ignore[method-assign]
        return spec
