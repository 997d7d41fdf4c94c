"""The cluster file, which describes the jobs of a batch system."""

import importlib
import inspect
import os
import signal
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

from rlwsweep.cluster.local import LOOPBACK
from rlwsweep.errors import InputError
from rlwsweep.inputs.text import decode, read_bytes
from rlwsweep.inputs.toml import parse_toml
from rlwsweep.schema.parameters import Parameter
from rlwsweep.sweep.names import Names

SYSTEMS = {"slurm": "SLURMCluster", "pbs": "PBSCluster", "sge": "SGECluster", "lsf": "LSFCluster"}
OURS = {
    parameter.name: parameter
    for parameter in (
        Parameter("system", str, "batch system", choices=tuple(SYSTEMS)),
        Parameter("min_jobs", int, "jobs kept however little is left", 0, at_least=0),
        Parameter("max_jobs", int, "most jobs at one time", at_least=1),
        Parameter("cores", int, "cores of a job, and so its workers", at_least=1),
        Parameter("memory", str, "memory of a job"),
        Parameter("lifetime", str, "age at which a worker retires, short of the walltime", ""),
        Parameter("host", str, "address that the scheduler listens on", LOOPBACK),
        Parameter(
            "tls", bool, "encrypt and authenticate, with certificates made for this sweep", True
        ),
    )
}


@dataclass(frozen=True)
class ClusterFile:
    system: str
    kind: Any  # its class in dask-jobqueue
    options: dict[str, Any]
    min_jobs: int
    max_jobs: int

    @property
    def workers_per_job(self) -> int:
        return int(self.options["processes"])


def read_cluster_file(path: Path) -> ClusterFile:
    data = read_bytes(path)
    try:
        return _build(parse_toml(decode(data)))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _jobqueue() -> ModuleType:
    """Importing dask-jobqueue makes Ctrl-C exit as if all were done, so this undoes that."""
    handler = signal.getsignal(signal.SIGINT)
    module = importlib.import_module("dask_jobqueue")
    if handler is not None and signal.getsignal(signal.SIGINT) is not handler:
        signal.signal(signal.SIGINT, handler)
    return module


def _build(written: dict[str, Any]) -> ClusterFile:
    from dask.utils import parse_bytes, parse_timedelta

    system = OURS["system"].clean(
        next((v for k, v in written.items() if k.lower() == "system"), "")
    )
    kind = getattr(_jobqueue(), SYSTEMS[system])
    theirs = {
        name for job in kind.job_cls.__mro__[:-2] for name in inspect.signature(job).parameters
    }
    keys = Names([*OURS, *sorted(theirs - {"scheduler", "name", "base_class_kwargs"})]).rekey(
        written
    )
    ours = {}
    for name, parameter in OURS.items():
        if name not in keys and parameter.default is None:
            raise InputError(f"{name} is missing: the {parameter.description}.")
        ours[name] = parameter.clean(keys.pop(name, parameter.default))
    if ours["min_jobs"] > ours["max_jobs"]:
        raise InputError(f"min_jobs = {ours['min_jobs']} is above max_jobs = {ours['max_jobs']}.")
    for name, parse in (("memory", parse_bytes), ("lifetime", parse_timedelta)):
        try:
            ours[name] and parse(ours[name])
        except (ValueError, KeyError):
            raise InputError(f"{name} = {ours[name]!r}: write it like '4GB' or '55m'.") from None

    extra = list(keys.pop("worker_extra_args", []))
    if ours["lifetime"]:
        # Staggered, so that the workers do not all leave at once.
        stagger = 0.05 * parse_timedelta(ours["lifetime"])
        extra += [
            "--lifetime",
            f"{parse_timedelta(ours['lifetime']) - stagger:g}s",
            "--lifetime-stagger",
            f"{stagger:g}s",
        ]
    on_loopback = ours["host"] == LOOPBACK and "interface" not in keys
    if on_loopback:
        extra += ["--host", LOOPBACK]
    extra += ["--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0"]
    scheduler = {"dashboard": False, "dashboard_address": f"{LOOPBACK}:0"}
    if "interface" not in keys or ours["host"] != LOOPBACK:
        scheduler |= {"host": ours["host"], "interface": None}
    options = {
        "cores": ours["cores"],
        "processes": ours["cores"],
        "memory": ours["memory"],
        "worker_extra_args": extra,
        "scheduler_options": scheduler,
        "security": True if ours["tls"] else None,
        "silence_logs": "critical",
        "shared_temp_directory": os.getcwd(),
    }
    return ClusterFile(system, kind, options | keys, ours["min_jobs"], ours["max_jobs"])
