"""A store in a folder, on a local or a shared disk."""

import contextlib
import os
import shutil
import time
import uuid
from pathlib import Path

import filelock

from rlwsweep.errors import InputError, SweepStoppedError
from rlwsweep.store.location import LOCK, Location, Lock

RETRY_DELAYS = (0.2, 1.0)
# Files wait here until they are whole, out of the way of Zarr's listings.
STAGING = "driver/partial"


class Folder(Location):
    @property
    def path(self) -> Path:
        return Path(self.address)

    def read(self, key: str) -> bytes | None:
        try:
            return (self.path / key).read_bytes()
        except (FileNotFoundError, NotADirectoryError):
            return None
        except OSError as error:
            raise SweepStoppedError(f"Cannot read {self.path / key}: {error.strerror}.") from error

    def write(self, key: str, data: bytes, atomic: bool = True) -> None:
        for delay in RETRY_DELAYS:
            with contextlib.suppress(OSError):
                return self._write(self.path / key, data, atomic)
            time.sleep(delay)
        try:
            self._write(self.path / key, data, atomic)
        except OSError as error:
            raise SweepStoppedError(f"Cannot write to {self}: {error.strerror}.") from error

    def _write(self, target: Path, data: bytes, atomic: bool) -> None:
        first = self.path / STAGING / uuid.uuid4().hex if atomic else target
        _make_folder(target.parent)
        _make_folder(first.parent)
        try:
            with first.open("wb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            if atomic:
                first.replace(target)
        except OSError:
            first.unlink(missing_ok=True)
            raise
        _sync_folder(target.parent)

    def children(self, prefix: str = "") -> list[str]:
        try:
            return sorted(os.listdir(self.path / prefix))
        except FileNotFoundError:
            return []
        except OSError as error:
            raise InputError(f"{self.path / prefix} is not a store: {error.strerror}.") from None

    def remove(self, prefix: str) -> None:
        path = self.path / prefix
        if path.is_dir():
            shutil.rmtree(path, ignore_errors=True)
        else:
            path.unlink(missing_ok=True)

    def lock(self) -> Lock:
        lock = filelock.FileLock(self.path / LOCK, blocking=False, thread_local=False)
        try:
            _make_folder((self.path / LOCK).parent)
            lock.acquire()
        except filelock.Timeout:
            raise self.busy() from None
        except OSError as error:
            raise InputError(f"Cannot write to {self}: {error.strerror}.") from None
        self.remove(STAGING)
        return _FileLock(lock)


class _FileLock(Lock):
    """The operating system releases it when the driver dies, however that happens."""

    def __init__(self, lock: filelock.BaseFileLock) -> None:
        self._lock = lock

    def confirm(self) -> None:
        pass

    def release(self) -> None:
        self._lock.release()


def _make_folder(path: Path) -> None:
    if not path.is_dir():
        _make_folder(path.parent)
        path.mkdir(exist_ok=True)
        _sync_folder(path.parent)


def _sync_folder(path: Path) -> None:
    """A new name is durable only once its folder is. Some file systems cannot be asked."""
    with contextlib.suppress(OSError):
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
