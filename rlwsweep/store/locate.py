"""From what a user types to a location."""

import os
from pathlib import Path

from rlwsweep.errors import InputError
from rlwsweep.store.folder import Folder
from rlwsweep.store.location import Location


def locate(store: str | os.PathLike[str]) -> Location:
    address = os.fspath(store).removeprefix("file://")
    scheme, is_url, _ = address.partition("://")
    if not is_url:
        return Folder(os.path.abspath(Path(address).expanduser()))
    if scheme != "s3":
        raise InputError(f"A store is a folder or an s3:// address, not {scheme}://.")
    from rlwsweep.store.bucket import Bucket

    return Bucket.at(address)
