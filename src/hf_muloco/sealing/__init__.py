"""A store whose objects are encrypted for a run's members, and signed by them."""

from importlib.util import find_spec

if find_spec("cryptography") is None:
    raise ValueError('A sealed run needs the package cryptography. In a clone, run: pip install ".[privacy]"')
