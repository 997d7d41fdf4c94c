import contextlib
import sys
import uuid

import boto3
import pytest

from tests.support.processes import Processes, free_port, is_listening, wait_for
from tests.support.s3 import KEY, SECRET, Proxy


@pytest.fixture(scope="session")
def moto(tmp_path_factory):
    with Processes(tmp_path_factory.mktemp("moto")) as started:
        port = free_port()
        started.start(sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", port)
        wait_for(lambda: is_listening(port))
        yield port


@pytest.fixture
def s3(moto, monkeypatch):
    """A proxy before a real moto server, with an empty `bucket`, that the environment names."""
    with contextlib.closing(Proxy(moto)) as proxy:
        settings = {"ACCESS_KEY_ID": KEY, "SECRET_ACCESS_KEY": SECRET, "REGION": "us-east-1"}
        for name, value in (settings | {"ENDPOINT_URL": proxy.url}).items():
            monkeypatch.setenv(f"AWS_{name}", value)
        proxy.bucket = uuid.uuid4().hex
        proxy.client = boto3.Session().client("s3", "us-east-1", endpoint_url=proxy.url)
        proxy.client.create_bucket(Bucket=proxy.bucket)
        yield proxy


@pytest.fixture
def stand_in(tmp_path, monkeypatch):
    """Puts a shell script on PATH, ahead of any real command of its name."""
    folder = tmp_path / "bin"
    folder.mkdir()
    monkeypatch.setenv("PATH", str(folder), prepend=":")

    def write(name, script):
        (folder / name).write_text(f"#!/bin/bash\n{script}\n")
        (folder / name).chmod(0o755)

    return write
