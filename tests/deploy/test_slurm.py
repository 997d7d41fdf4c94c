"""Against a real single-node Slurm on loopback."""

import os
import shutil
import signal
import subprocess
import tempfile
import tomllib
from pathlib import Path

import pytest

import rlwsweep
from rlwsweep.cluster.cluster_file import read_cluster_file
from tests.support.processes import RLWSWEEP, cli, free_port, wait_for
from tests.support.sweeps import LONG, ROOT, assert_same, finished, write_toml

SHIPPED = tomllib.loads((ROOT / "deploy/slurm.toml").read_text())


def slurm(*command):
    return subprocess.run(command, capture_output=True, text=True).stdout.split()


@pytest.fixture
def node(processes, monkeypatch):
    if not all(map(shutil.which, ["slurmctld", "slurmd", "sbatch", "munged"])) or os.geteuid():
        pytest.skip("needs root, and slurmctld, slurmd, slurm-client and munge installed")
    folder = Path(processes.enter_context(tempfile.TemporaryDirectory()))  # socket paths are short
    settings = {
        "ClusterName": "test",
        "SlurmctldHost": "localhost(127.0.0.1)",
        "SlurmUser": "root",
        "SlurmctldPort": free_port(),
        "SlurmdPort": free_port(),
        "CommunicationParameters": "NoCtldInAddrAny,NoInAddrAny",
        "AuthInfo": f"socket={folder}/munge.sock",
        "StateSaveLocation": folder / "state",
        "SlurmdSpoolDir": folder / "spool",
        "SlurmctldPidFile": folder / "ctld.pid",
        "SlurmdPidFile": folder / "d.pid",
        "ProctrackType": "proctrack/linuxproc",
        "SelectType": "select/cons_tres",
        "SelectTypeParameters": "CR_CPU",
        "SlurmdParameters": "config_overrides",
        "SchedulerParameters": "batch_sched_delay=0",
        "ReturnToService": 2,
        "MailProg": "/bin/true",
        "NodeName": "localhost NodeAddr=127.0.0.1 CPUs=4 RealMemory=8000",
        "PartitionName": "debug Nodes=localhost Default=YES State=UP",
    }
    (folder / "slurm.conf").write_text(
        "".join(f"{name}={value}\n" for name, value in settings.items())
    )
    monkeypatch.setenv("SLURM_CONF", str(folder / "slurm.conf"))
    subprocess.run(["mungekey", "-c", "-k", folder / "key"], check=True)
    files = [f"--{name}-file={folder}/{name}" for name in ("key", "pid", "log", "seed")]
    processes.start("munged", "--foreground", "--force", f"--socket={folder}/munge.sock", *files)
    wait_for((folder / "munge.sock").exists)
    processes.start("slurmctld", "-D")
    processes.start("slurmd", "-D", "-N", "localhost")
    wait_for(lambda: slurm("sinfo", "-h", "-o", "%T") == ["idle"])
    yield
    slurm("scancel", "--user", "root")
    wait_for(lambda: not slurm("squeue", "-h"))


@pytest.mark.slow
def test_a_sweep_survives_scancel_and_leaves_no_job(node, gate, processes, tmp_path, undisturbed):
    cluster = write_toml(tmp_path / "slurm.toml", SHIPPED | {"max_jobs": 1, "cores": 2})
    driver = processes.start(
        *RLWSWEEP, "run", write_toml(tmp_path / "long.toml", LONG), "--cluster", cluster
    )
    store = tmp_path / "long.zarr"
    wait_for(lambda: finished(store) or driver.poll() is not None)
    jobs = slurm("squeue", "-h", "-o", "%i")
    slurm("scancel", *jobs)
    assert 0 < len(finished(store)) < 36, driver.output
    gate.unlink()
    assert driver.wait(timeout=150) == 0, driver.output
    assert "Traceback" not in driver.output
    assert_same(rlwsweep.open(store), undisturbed)
    assert len(list((tmp_path / "job-logs").glob("*.err"))) > len(jobs) > 0
    wait_for(lambda: not slurm("squeue", "-h"), timeout=40)


@pytest.mark.slow
def test_jobs_that_cannot_work_stop_the_sweep_clearly(node, tmp_path):
    write_toml(tmp_path / "long.toml", LONG)
    cluster = write_toml(
        tmp_path / "slurm.toml", SHIPPED | {"max_jobs": 1, "job_script_prologue": ["exit 1"]}
    )
    stopped = cli("run", tmp_path / "long.toml", "--cluster", cluster, cwd=tmp_path)
    assert (stopped.returncode, "end before their workers connect" in stopped.stderr) == (1, True)

    write_toml(cluster, SHIPPED | {"queue": "absent"})
    refused = cli(
        "run", tmp_path / "long.toml", "--cluster", cluster, "--store", "other.zarr", cwd=tmp_path
    )
    assert (refused.returncode, "invalid partition" in refused.stderr) == (2, True), refused.stderr


@pytest.mark.slow
def test_workers_that_reach_their_lifetime_are_replaced(node, processes, tmp_path):
    # More short batches than any machine finishes in a few lifetimes. Ctrl-C ends the sweep.
    keys = LONG | {"c": 0.5, "T": {"linspace": [1, 2, 3000]}}
    cluster = write_toml(tmp_path / "slurm.toml", SHIPPED | {"max_jobs": 1, "lifetime": "5s"})
    driver = processes.start(
        *RLWSWEEP, "run", write_toml(tmp_path / "long.toml", keys), "--cluster", cluster
    )
    store, logs = tmp_path / "long.zarr", tmp_path / "job-logs"
    wait_for(lambda: len(list(logs.glob("*.err"))) > 1, pause=0.5)
    assert any("worker-lifetime-reached" in log.read_text() for log in logs.glob("*.err"))
    by_the_first = len(finished(store))
    wait_for(lambda: len(finished(store)) > by_the_first + 5, pause=0.5)
    driver.send_signal(signal.SIGINT)
    assert driver.wait(timeout=60) == 130, driver.output
    assert "Traceback" not in driver.output
    done = rlwsweep.open(store).sel(status="done").table()
    expected = rlwsweep.solve(**keys | {"T": done["T"].tolist()}).table()
    assert done["linf_error"].tolist() == pytest.approx(expected["linf_error"].tolist())
    assert done["linf_error"].max() < 1e-3
    wait_for(lambda: not slurm("squeue", "-h"), timeout=40)


@pytest.mark.parametrize(
    ("system", "directive"),
    [("slurm", "#SBATCH"), ("pbs", "#PBS"), ("sge", "#$"), ("lsf", "#BSUB")],
)
def test_the_same_file_makes_a_job_for_each_system(tmp_path, monkeypatch, system, directive):
    monkeypatch.chdir(tmp_path)
    keys = (
        SHIPPED
        | {"system": system, "queue": "night"}
        | ({"use_stdin": True} if system == "lsf" else {})
    )
    file = read_cluster_file(write_toml(tmp_path / "cluster.toml", keys))
    with file.kind(**file.options) as cluster:
        script = cluster.job_script()
    for part in (
        directive,
        "night",
        "tls://127.0.0.1:",
        "--nthreads 1",
        "--lifetime 3135s",
        "--host 127.0.0.1",
    ):
        assert part in script


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"system": "slrum"}, "'slurm'"),
        ({"qeue": "a"}, "'queue'"),
        ({"memory": "lots"}, "memory = 'lots'"),
        ({"min_jobs": 9}, "above max_jobs"),
    ],
)
def test_bad_cluster_files(tmp_path, change, message):
    with pytest.raises(rlwsweep.InputError, match=message):
        read_cluster_file(write_toml(tmp_path / "cluster.toml", SHIPPED | change))
