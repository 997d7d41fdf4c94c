"""Runs the sweeps in sweeps/paper/ and reports on them."""

import sys
from contextlib import nullcontext
from pathlib import Path

import pandas as pd

from rlwsweep.cluster.connect import Target
from rlwsweep.driver.open import open
from rlwsweep.driver.run import fill
from rlwsweep.explore.report import Report
from rlwsweep.paper.sections import SECTIONS
from rlwsweep.paper.verdicts import RTOL, Stores, verdicts
from rlwsweep.schema.columns import DONE
from rlwsweep.store.locate import locate
from rlwsweep.sweep import examples
from rlwsweep.sweep.definition import load_sweep


def reproduce(folder: Path, workers: int | None, backend: str | None) -> tuple[str, pd.DataFrame]:
    """The report's HTML and the table of verdicts."""
    stores = {}
    target = Target.choose(workers=workers)
    with target.connect(target.workers) as cluster:
        for name in SECTIONS:
            print(name, file=sys.stderr)
            sweep, location = (
                load_sweep(examples.find(f"paper/{name}")),
                locate(folder / f"{name}.zarr"),
            )
            fill(
                location,
                sweep,
                lambda _: nullcontext(cluster),
                retry_failed=False,
                backend=backend,
                progress=True,
            )
            stores[name] = open(location.address)
    table = verdicts(stores)
    return _report(stores, table), table


def _report(stores: Stores, table: pd.DataFrame) -> str:
    report = Report("The experiments of Hong, Wang and Gong, reproduced")
    agreeing = table["verdict"] == "agrees"
    report.text(
        f"{agreeing.sum()} of {len(table)} figures agree. Published figures are from "
        "arXiv:1806.09773. "
        "Where it has only a plot, the expected value comes from theory or from a separate "
        f"implementation of its schemes. Errors must agree within {RTOL:.1%}."
    )
    if not agreeing.all():
        report.text("These do not agree:", kind="warning")
        report.table(table[~agreeing])
    for name, section in SECTIONS.items():
        results = stores[name]
        report.text(section.title, "h2")
        report.text(section.text)
        report.text(repr(results), "pre")
        if (results.table()["status"] == DONE).all():
            section.show(report, results)
        report.text("Verdicts", "h3")
        report.table(table[table["experiment"] == name].drop(columns="experiment"))
    return report.html()
