"""What can go wrong with a store, and with the objects in it."""


class StoreError(ValueError):
    """The store cannot be used for this run. The message says why."""


class DamagedError(StoreError):
    """An object is not what its name promises: cut, corrupt, too large or malformed."""


class RoleError(DamagedError):
    """An object of a sealed run is signed, but its author may not write it."""


class SealError(StoreError):
    """A sealed run cannot be trusted, or is closed to this member. Unlike damage, no worker goes on around it."""


class RefusedError(OSError):
    """The store has understood a request and refused it. Unlike an outage, that does not pass by itself."""


class AccessError(RefusedError):
    """The store refused the keys, or there are none to be had."""


class ThrottledError(OSError):
    """The store has asked to be left alone for `seconds`."""

    def __init__(self, message: str, seconds: float) -> None:
        super().__init__(message)
        self.seconds = seconds


class ClosedError(Exception):
    """The worker has left. It ends what was still going on in the background."""
