"""A store whose objects are encrypted for a run's members, and signed by them."""

from importlib.util import find_spec

if not (find_spec("cryptography") and find_spec("cryptography.hazmat.primitives.hpke")):
    raise ValueError('A sealed run needs cryptography 47 or newer. In a clone, run: pip install ".[privacy]"')
