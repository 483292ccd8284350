"""A cluster of SLURM jobs, through dask-jobqueue. Dask's own settings say what a job asks for."""

import subprocess
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib.util import find_spec
from shutil import which
from typing import Any

import dask
from distributed.core import Status

from shapecomplex.errors import ClusterError

_SETTINGS = "jobqueue.slurm"
_PATIENCE = 60  # seconds for an answer of squeue


@contextmanager
def slurm_cluster(jobs: int) -> Iterator[tuple[str, Callable[[], bool]]]:
    """Yields its scheduler's address, and what tells whether any of its jobs is still queued."""
    if not find_spec("dask_jobqueue"):
        raise _failure(
            'it needs dask-jobqueue. Run pip install ".[cluster]" in ShapeComplex\'s folder'
        )
    if not which("sbatch"):
        raise _failure("there is no sbatch here. Run this on a node of the cluster")
    from dask_jobqueue import SLURMCluster

    if lacking := [n for n in ("cores", "memory") if not dask.config.get(f"{_SETTINGS}.{n}", None)]:
        raise _failure(
            f"Dask does not know the {' and '.join(lacking)} of a job. Put such a line into "
            "~/.config/dask/jobqueue.yaml: jobqueue: {slurm: {cores: 8, memory: 16GB}}"
        )
    options = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    options |= dask.config.get(f"{_SETTINGS}.scheduler-options", None) or {}
    with ExitStack() as stack:
        try:
            cluster = stack.enter_context(SLURMCluster(n_workers=0, scheduler_options=options))
            stack.callback(_forget_refused, cluster)
            # Not by its scale(), which submits in the background and only logs a refusal.
            for _ in range(jobs):
                cluster.worker_spec.update(cluster.new_worker_spec())
            cluster.sync(cluster._correct_state)
        except Exception as error:  # noqa: BLE001  (Dask passes on whatever its tools raise)
            raise _failure(f"no job was taken ({' '.join(str(error).split())[-300:]})") from None
        yield (
            cluster.scheduler_address,
            lambda: _is_queued([j.job_id for j in cluster.workers.values()]),
        )


def _forget_refused(cluster: Any) -> None:
    """Or Dask would fail as it closes, over a job that never began."""
    for job in cluster.workers.values():
        if job.job_id is None:
            job.status = Status.failed


def _is_queued(jobs: list[str]) -> bool:
    """Whether SLURM lists any. One that does not answer may well be holding them."""
    command = ["squeue", "--noheader", "--format=%i", f"--jobs={','.join(jobs)}"]
    with suppress(OSError, subprocess.TimeoutExpired):
        told = subprocess.run(command, capture_output=True, timeout=_PATIENCE, check=False)
        return bool(told.stdout.strip()) or (told.returncode != 0 and b"job id" not in told.stderr)
    return True


def _failure(cause: str) -> ClusterError:
    return ClusterError(f'Setting "scheduler": {cause}.')
