import pytest
from distributed import Security

import rlwsweep
from tests.support.processes import cli, start_cluster
from tests.support.sweeps import WAVE, assert_same, write_toml

pytestmark = pytest.mark.slow


@pytest.fixture
def env(tmp_path):
    """Dask's TLS settings, as deploy/ssh.md has them."""
    made = Security.temporary()
    (tmp_path / "cert.pem").write_text(made.tls_ca_file)
    (tmp_path / "key.pem").write_text(made.tls_client_key)
    prefix = "DASK_DISTRIBUTED__COMM__"
    env = {
        f"{prefix}REQUIRE_ENCRYPTION": "True",
        f"{prefix}TLS__CA_FILE": str(tmp_path / "cert.pem"),
    }
    for role in ("SCHEDULER", "WORKER", "CLIENT"):
        env |= {
            f"{prefix}TLS__{role}__{part.upper()}": str(tmp_path / f"{part}.pem")
            for part in ("cert", "key")
        }
    return env


def test_a_local_sweep_follows_the_settings(env, tmp_path):
    command = "run", write_toml(tmp_path / "wave.toml", WAVE)
    refused = cli(
        *command,
        cwd=tmp_path,
        env=dict.fromkeys(env, "absent.pem")
        | {"DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION": "True"},
    )
    assert (refused.returncode, len(refused.stderr.splitlines())) == (2, 1), refused.stderr
    assert "TLS" in refused.stderr
    assert cli(*command, cwd=tmp_path, env=env).returncode == 0
    assert_same(rlwsweep.open(tmp_path / "wave.zarr"), rlwsweep.solve(**WAVE))


def test_a_hand_started_cluster_with_tls_and_a_scheduler_file(processes, env, tmp_path):
    cluster = start_cluster(processes, "--protocol", "tls", workers=1, env=env)
    assert cluster.address.startswith("tls://127.0.0.1")

    command = "run", write_toml(tmp_path / "wave.toml", WAVE), "--scheduler", cluster.file
    refused = cli(*command, cwd=tmp_path)
    assert (refused.returncode, "TLS settings" in refused.stderr) == (2, True)
    assert not (tmp_path / "wave.zarr").exists()
    assert cli(*command, cwd=tmp_path, env=env).returncode == 0
    assert_same(rlwsweep.open(tmp_path / "wave.zarr"), rlwsweep.solve(**WAVE))
