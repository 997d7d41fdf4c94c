"""What a sweep would take, for --dry-run. Writes nothing and starts nothing."""

import math

from dask.utils import format_bytes

from rlwsweep.driver.progress import duration
from rlwsweep.driver.run import still_to_do
from rlwsweep.store.blocks import CHUNK_BYTES
from rlwsweep.store.columns import CHUNK, read_table
from rlwsweep.store.location import Location
from rlwsweep.store.root import Root, find_root
from rlwsweep.store.writer import require_compatible
from rlwsweep.sweep.definition import Sweep
from rlwsweep.sweep.plan import plan

START_SECONDS = 3


def forecast(location: Location, sweep: Sweep, workers: int, retry_failed: bool) -> dict[str, str]:
    root, job = find_root(location) or Root(), sweep.job
    table = read_table(location, root)
    require_compatible(location, root, table, job)
    runs = table.include(sweep.runs)
    missing = still_to_do(table, runs, job.verify, retry_failed)
    batches = plan(missing, job, workers)

    sizes = [batch.size_in_bytes(job) for batch in batches]
    block_files = sum((13 if job.output.fields else 7) + size // CHUNK_BYTES for size in sizes)
    table_files = len(table.columns) * (
        math.ceil(len(table) / CHUNK) - math.ceil(root.n_runs / CHUNK) + (not root.n_runs)
    )
    costs = [batch.seconds for batch in batches]
    seconds = START_SECONDS + max(sum(costs) / workers, *costs) if costs else 0
    return {
        "store": str(location),
        "runs": f"{len(runs):,}, of which {len(missing):,} to compute",
        "batches": f"{len(batches):,}",
        "bytes": f"about {format_bytes(sum(sizes))} before compression",
        "files": f"about {block_files + table_files:,}",
        "time": f"roughly {duration(seconds)} with {workers} worker{'s' * (workers > 1)}",
    }
