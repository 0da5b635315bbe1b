"""Give attributes other values for a while."""

from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def overridden(target: object, **values: object) -> Iterator[None]:
    before = {name: getattr(target, name) for name in values}
    try:
        for name, value in values.items():
            setattr(target, name, value)
        yield
    finally:
        for name, value in before.items():
            setattr(target, name, value)
