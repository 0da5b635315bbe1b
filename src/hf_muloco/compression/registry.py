"""Compressors by name: the built-in ones, and those that users register."""

import inspect
import re
from collections.abc import Callable
from importlib.metadata import entry_points

from hf_muloco.compression.base import Cast, Compressor
from hf_muloco.compression.custom import CustomCompressor
from hf_muloco.compression.quantizers import Linear, Quantizer, Statistical
from hf_muloco.compression.rotated import Rotated
from hf_muloco.compression.sparse import Sparse
from hf_muloco.compression.topk import TopK

QUANTIZERS: dict[str, type[Quantizer]] = {"linear": Linear, "statistical": Statistical, "rotated": Rotated}
COMPRESSIONS = ("none", "bf16", *QUANTIZERS, "topk", "sparse")
#: An installed package may offer factories under this entry point group, each by its compression's name.
ENTRY_POINTS = "hf_muloco.compressors"
#: The settings that a factory may ask for.
SETTINGS = ("bits", "scope", "fraction", "rescale")
_factories: dict[str, Callable[..., Compressor]] = {}


def register_compressor(name: str, factory: Callable[..., Compressor]) -> None:
    """Make `compression=name` use a compressor of your own. Call it in every process, before `name` is used.

    Args:
        name: Letters, digits, `_` and `-`. Registering a name again replaces its factory.
        factory: A subclass of `Compressor`, or a function that returns one. It is given those of `bits`, `scope`,
            `fraction` and `rescale` that it names as arguments.

    Example:
        ```python
        class Half(Compressor):
            def payload_size(self, shape):
                return 2 * shape[0] * shape[1]

            def encode(self, matrix):
                return matrix.half()

            def decode(self, payload, shape):
                return payload.view(torch.float16).view(shape).float()

        register_compressor("half", Half)
        config = DiLoCoConfig(compression="half")
        ```
    """
    if not isinstance(name, str) or not re.fullmatch(r"[\w-]+", name, re.ASCII):
        raise ValueError(f"A compressor's name may have only letters, digits, _ and -, unlike {name!r}.")
    if name in COMPRESSIONS:
        raise ValueError(f"{name!r} is a built-in compression. Choose another name.")
    try:
        inspect.signature(factory).bind(**dict.fromkeys(_wanted_settings(factory)))
    except TypeError as error:
        raise TypeError(
            f"The factory of {name!r} must be a class or a function that needs no arguments but "
            f"{', '.join(SETTINGS)}: {error}."
        ) from None
    _factories[name] = factory


def _wanted_settings(factory: Callable[..., Compressor]) -> list[str]:
    parameters = inspect.signature(factory).parameters
    takes_all = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    return [name for name in SETTINGS if takes_all or name in parameters]


def _make_registered(name: str, settings: dict[str, object]) -> Compressor:
    if name not in _factories:
        for offered in entry_points(group=ENTRY_POINTS, name=name):
            register_compressor(name, offered.load())
    if name not in _factories:
        raise ValueError(
            f"Unknown compression {name!r}. Use one of {', '.join([*COMPRESSIONS, *_factories])}. For a compressor "
            "of your own, call register_compressor first, in every process."
        )
    factory = _factories[name]
    made = factory(**{key: settings[key] for key in _wanted_settings(factory)})
    if not isinstance(made, Compressor):
        raise TypeError(f"The factory of {name!r} must give a Compressor, not {type(made).__name__}.")
    return CustomCompressor(made)


def make_compressor(
    name: str, bits: int = 4, scope: str = "row", fraction: float = 0.1, rescale: bool = False
) -> Compressor:
    """The compressor called `name`. It takes the settings that apply to it.

    Args:
        name: One of `COMPRESSIONS`, or one that was registered.
        bits: Of a value: 2, 4 or 8, and for `rotated` and `sparse` also 1.
        scope: What shares a quantiser's table: `row` or `tensor`.
        fraction: The share of entries that `topk` and `sparse` keep.
        rescale: Have a quantiser undo its shrinkage, so that `decoded` reaches as far along `tensor` as that does.

    Example:
        ```python
        payload = make_compressor("rotated", bits=4).encode(torch.randn(64, 256))
        ```
    """
    if name in QUANTIZERS:
        return QUANTIZERS[name](bits, scope, rescale)
    if name == "sparse":
        return Sparse(fraction, bits)
    if name == "topk":
        return TopK(fraction)
    if name in ("none", "bf16"):
        return Cast(half=name == "bf16")
    return _make_registered(str(name), dict(zip(SETTINGS, (bits, scope, fraction, rescale), strict=True)))


def rescales(name: str, bits: int, wanted: bool | None) -> bool:
    """Whether `compression_rescale=wanted` takes effect. By default it does for a quantiser at one bit."""
    if wanted is None:
        return name in QUANTIZERS and bits == 1
    return wanted and (name in QUANTIZERS or name not in COMPRESSIONS)
