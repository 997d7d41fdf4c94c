"""A place that holds a store: bytes by key, and a lock for the one driver that may write."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from rlwsweep.errors import InputError

LOCK = "driver/lock"


class Lock(ABC):
    @abstractmethod
    def confirm(self) -> None:
        """Raise SweepStoppedError if another driver has taken over."""

    @abstractmethod
    def release(self) -> None: ...


@dataclass(frozen=True)
class Location(ABC):
    """Holds no credentials, so it can go to workers and into messages."""

    address: str

    def __str__(self) -> str:
        return self.address

    @abstractmethod
    def read(self, key: str) -> bytes | None:
        """None if there is no such key."""

    @abstractmethod
    def write(self, key: str, data: bytes, atomic: bool = True) -> None:
        """Returns once the bytes would survive a power cut. Unread keys need not be `atomic`."""

    @abstractmethod
    def children(self, prefix: str = "") -> list[str]:
        """The names one level below."""

    @abstractmethod
    def remove(self, prefix: str) -> None:
        """Remove a key, or all that is below it."""

    @abstractmethod
    def lock(self) -> Lock:
        """Raises InputError if another driver is at work."""

    def busy(self, holder: str = "") -> InputError:
        return InputError(
            f"Another driver{holder} is writing to {self}. Wait for it or stop it, or "
            "use another store."
        )
