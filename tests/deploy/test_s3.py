"""Against a real moto server, through a relay that can cut the connection."""

import contextlib
import select
import socket
import socketserver
import sys
import threading
import urllib.request

import boto3
import panel.models  # noqa: F401  (for Bokeh to read the explorer's page)
import pytest
from bokeh.client import pull_session

import rlwsweep
from rlwsweep.store import lease
from rlwsweep.store.locate import locate
from tests.support.processes import RLWSWEEP, cli, free_port, is_listening, wait_for
from tests.support.sweeps import LONG, WAVE, assert_same, finished, write_toml

pytestmark = pytest.mark.slow

KEY, SECRET = "AKIATESTKEYID", "test-secret-value"
STORE = "s3://results/night/long.zarr"
SWEEP = LONG | {"T": [14, 15, 16]}


class Link(socketserver.ThreadingTCPServer):
    daemon_threads = True
    request_queue_size = 64

    def __init__(self, target):
        super().__init__(("127.0.0.1", 0), None)
        self.is_up, self.port, self._target = True, self.server_address[1], target
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def close(self):
        self.shutdown()
        self.server_close()

    def finish_request(self, near, _):
        with (
            contextlib.suppress(OSError),
            socket.create_connection(("127.0.0.1", self._target)) as far,
        ):
            while True:
                for source in select.select([near, far], [], [])[0]:
                    if not (data := source.recv(65536)) or not self.is_up:
                        return
                    (far if source is near else near).sendall(data)


@pytest.fixture
def link(processes, monkeypatch):
    port = free_port()
    processes.start(sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", port)
    wait_for(lambda: is_listening(port))
    with contextlib.closing(Link(port)) as link:
        settings = {"ACCESS_KEY_ID": KEY, "SECRET_ACCESS_KEY": SECRET, "REGION": "us-east-1"}
        for name, value in (settings | {"ENDPOINT_URL": f"http://127.0.0.1:{link.port}"}).items():
            monkeypatch.setenv(f"AWS_{name}", value)
        boto3.client("s3", region_name="us-east-1").create_bucket(Bucket="results")
        yield link


def test_run_kill_resume_query_report_and_explore(link, gate, processes, tmp_path):
    command = "run", write_toml(tmp_path / "long.toml", SWEEP), "--store", STORE, "--workers", 1
    driver = processes.start(*RLWSWEEP, *command)
    wait_for(lambda: finished(STORE))
    with pytest.raises(rlwsweep.InputError, match=f"Another driver \\(process {driver.pid}"):
        rlwsweep.run(SWEEP, STORE)
    driver.kill()
    gate.unlink()
    kept = rlwsweep.open(STORE).table().loc[finished(STORE), "block"]
    resumed = cli(*command)
    assert resumed.returncode == 0, resumed.stderr
    results = rlwsweep.open(STORE)
    assert results.table().loc[kept.index, "block"].equals(kept)
    assert_same(results, rlwsweep.solve(**SWEEP))

    assert (
        cli("query", STORE, "--where", "T == 14", "--columns", "c", "--format", "csv").stdout
        == "c\n0.3\n0.4\n0.5\n"
    )
    assert cli("report", STORE, cwd=tmp_path).returncode == 0
    explorer = processes.start(*RLWSWEEP, "explore", STORE)
    wait_for(lambda: "Serving" in explorer.output)
    page = urllib.request.urlopen(explorer.output.split()[0]).read().decode()
    session = pull_session(url=explorer.output.split()[0])
    assert any(
        "9 runs: 9 done" in str(getattr(model, "text", "")) for model in session.document.models
    )
    session.close()

    client = boto3.client("s3", region_name="us-east-1")
    keys = [item["Key"] for item in client.list_objects_v2(Bucket="results")["Contents"]]
    stored = [
        client.get_object(Bucket="results", Key=key)["Body"].read().decode("latin-1")
        for key in keys
    ]
    for text in [
        *stored,
        driver.output,
        resumed.stderr,
        page,
        (tmp_path / "long.html").read_text(),
    ]:
        assert KEY not in text
        assert SECRET not in text


def test_an_outage_stops_clearly_with_the_store_intact(
    link, gate, processes, tmp_path, undisturbed
):
    command = "run", write_toml(tmp_path / "long.toml", LONG), "--store", STORE
    driver = processes.start(*RLWSWEEP, *command, "--workers", 1)
    wait_for(lambda: finished(STORE))
    link.is_up = False
    gate.unlink()
    assert driver.wait(timeout=150) == 1
    link.is_up = True
    assert f"Stopped: Cannot use {STORE}" in driver.output
    assert "Traceback" not in driver.output
    assert cli(*command).returncode == 0
    assert_same(rlwsweep.open(STORE), undisturbed)


def test_workers_without_credentials_go_through_the_driver(scheduler, link, capsys):
    assert_same(rlwsweep.run(WAVE, STORE, scheduler=scheduler), rlwsweep.solve(**WAVE))
    assert "through the driver" in capsys.readouterr().err


def test_a_lease_from_another_machine_holds_while_it_is_renewed(link, monkeypatch):
    monkeypatch.setattr(lease, "RENEW_EVERY", 0.2)
    monkeypatch.setattr(lease, "SILENCE", 2)
    with monkeypatch.context() as patch:
        patch.setattr(lease, "_machine", lambda: ["elsewhere"])
        other = locate(STORE).lock()
    with pytest.raises(rlwsweep.InputError, match="on elsewhere"):
        locate(STORE).lock()
    other._released.set()  # it falls silent
    ours = locate(STORE).lock()
    with pytest.raises(rlwsweep.SweepStoppedError, match="taken over"):
        other.confirm()
    ours.release()


def test_bad_addresses_are_refused_without_echoing_secrets(link):
    refused = cli("status", f"s3://{KEY}:{SECRET}@results/x")
    assert (refused.returncode, SECRET in refused.stderr) == (2, False)
    assert "NoSuchBucket" in cli("status", "s3://absent/x").stderr
