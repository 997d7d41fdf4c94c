"""A store in S3. Each process takes its credentials from its own environment."""

import os
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import timedelta
from functools import lru_cache
from urllib.parse import urlsplit

from obstore.exceptions import AlreadyExistsError, BaseError, NotFoundError, PreconditionError
from obstore.store import S3Store

from rlwsweep.errors import InputError, SweepStoppedError
from rlwsweep.store.lease import Lease
from rlwsweep.store.location import Location, Lock

SECRETS = ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN")
OTHER_CREDENTIALS = (
    "AWS_WEB_IDENTITY_TOKEN_FILE",
    "AWS_CONTAINER_CREDENTIALS_",
    "AWS_SKIP_SIGNATURE",
)


@dataclass(frozen=True)
class Bucket(Location):
    # The driver's, so that a worker without the setting does not write to another service.
    endpoint: str | None = None

    @classmethod
    def at(cls, url: str) -> "Bucket":
        endpoint = os.environ.get("AWS_ENDPOINT_URL") or os.environ.get("AWS_ENDPOINT")
        if "@" in url or "?" in url or "@" in (endpoint or ""):
            raise InputError(
                "An s3:// address or endpoint must not hold credentials or options. "
                "Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY instead."
            )
        if not urlsplit(url).netloc:
            raise InputError(f"{url} names no bucket. Write s3://BUCKET/PATH.")
        return cls(url.rstrip("/"), endpoint)

    def read(self, key: str) -> bytes | None:
        found = self.read_versioned(key)
        return found[0] if found else None

    def read_versioned(self, key: str) -> tuple[bytes, str] | None:
        with self._client() as client:
            try:
                result = client.get(key)
            except (FileNotFoundError, NotFoundError):
                return None
            version = result.meta["e_tag"] or ""
            return bytes(result.bytes()), version

    def write(self, key: str, data: bytes, atomic: bool = True) -> None:
        with self._client() as client:
            client.put(key, data, use_multipart=False)

    def swap(self, key: str, data: bytes, version: str | None) -> bool:
        """Write only if the key is still at this version or, given None, does not exist."""
        with self._client() as client:
            try:
                client.put(key, data, mode="create" if version is None else {"e_tag": version})
            except (AlreadyExistsError, PreconditionError):
                return False
            return True

    def children(self, prefix: str = "") -> list[str]:
        with self._client() as client:
            listing = client.list_with_delimiter(prefix or None)
        paths = [*listing["common_prefixes"], *(item["path"] for item in listing["objects"])]
        return sorted(path.rpartition("/")[2] for path in paths if path != prefix)

    def remove(self, prefix: str) -> None:
        with self._client() as client:
            for key in [prefix, *(item["path"] for item in client.list(prefix).collect())]:
                with suppress(FileNotFoundError, NotFoundError):
                    client.delete(key)

    def lock(self) -> Lock:
        return Lease(self)

    @contextmanager
    def _client(self) -> Iterator[S3Store]:
        settings = tuple(sorted(item for item in os.environ.items() if item[0].startswith("AWS_")))
        # Once retries have run out, tidying up should not sit through them again at every step.
        patient = time.monotonic() > _impatient_until.get(self, 0)
        try:
            yield _connect(self, settings, patient)
        except (BaseError, OSError) as error:
            _impatient_until[self] = time.monotonic() + 30
            raise SweepStoppedError(f"Cannot use {self}: {_cause(error)}") from None


_impatient_until: dict[Bucket, float] = {}


@lru_cache(8)
def _connect(bucket: Bucket, settings: tuple[tuple[str, str], ...], patient: bool) -> S3Store:
    """obstore reads the settings itself. They are passed so that a change makes a new client."""
    has_credentials = any(name.startswith((SECRETS[0], *OTHER_CREDENTIALS)) for name, _ in settings)
    if (
        not has_credentials
        and dict(settings).get("AWS_EC2_METADATA_DISABLED", "").lower() == "true"
    ):
        raise InputError(f"No credentials for {bucket}. Set {SECRETS[0]} and {SECRETS[1]}.")
    return S3Store.from_url(
        bucket.address,
        config={"endpoint": bucket.endpoint} if bucket.endpoint else {},
        client_options={
            "allow_http": (bucket.endpoint or "").startswith("http://"),
            "timeout": timedelta(seconds=20 if patient else 5),
        },
        retry_config={
            "max_retries": 8 if patient else 0,
            "retry_timeout": timedelta(seconds=20),
            "backoff": {
                "init_backoff": timedelta(seconds=0.3),
                "max_backoff": timedelta(seconds=4),
                "base": 3,
            },
        },
    )


def _cause(error: Exception) -> str:
    """One line, without the body of the response, which can quote the credentials."""
    text = str(error)
    code = re.search(r"<Code>(\w+)</Code>", text)
    line = text.partition("\n")[0].partition("<")[0].strip(" :")
    for name in SECRETS:
        line = line.replace(os.environ.get(name) or "\0", "***")
    return f"{line} ({code[1]})." if code else f"{line}."
