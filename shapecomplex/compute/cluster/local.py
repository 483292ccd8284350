"""A cluster on this machine, under a process of its own.

Spawned workers import their parent's main module. As that is this one, the user's script needs no
guard.
"""

import os
import shutil
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory, TemporaryFile
from threading import Timer

from shapecomplex.errors import ClusterError

_LOOPBACK = "127.0.0.1"
_LONGEST_START = 120  # seconds


@contextmanager
def local_cluster(processes: int) -> Iterator[str]:
    """Yields its scheduler's address."""
    path = os.pathsep.join(str(Path(entry).resolve()) for entry in sys.path)
    with (
        TemporaryDirectory(prefix="shapecomplex-", ignore_cleanup_errors=True) as folder,
        TemporaryFile() as log,
        subprocess.Popen(
            [sys.executable, "-P", "-m", __name__, str(processes), folder],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=log,
            env=os.environ | {"PYTHONPATH": path},
            # Ctrl-C is for the caller alone, who first writes a checkpoint.
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        ) as process,
    ):
        assert process.stdout
        limit = Timer(_LONGEST_START, process.kill)
        try:
            limit.start()
            address = process.stdout.readline().decode().strip()
            limit.cancel()
            if not address:
                log.seek(0)
                said = log.read().decode(errors="replace").strip().rpartition("\n")[2]
                raise ClusterError(
                    f'Setting "scheduler": the local cluster did not start ({said or "no reply"}). '
                    "Leave the setting out, to run on threads."
                )
            yield address
        finally:
            limit.cancel()
            process.kill()  # Dask's workers end with their parent, also in the midst of a task


def _serve(processes: int, folder: str) -> None:
    import dask
    from distributed import LocalCluster

    # On Windows, a new process that inherits the input hangs for as long as that is being read.
    caller = os.fdopen(os.dup(0))
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    dask.config.set(
        {
            "temporary-directory": folder,
            "distributed.worker.multiprocessing-method": "spawn",
            # Or a worker that takes 15 s to start again is given up for good.
            "distributed.deploy.lost-worker-timeout": "1000d",
            "distributed.scheduler.http.routes": [],
            "distributed.worker.http.routes": [],
            "distributed.worker.profile.enabled": False,
            # Dask's value has each large array mapped afresh, which is slow.
            "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
        }
    )
    cluster = LocalCluster(
        n_workers=processes,
        threads_per_worker=1,
        processes=True,
        host=_LOOPBACK,
        dashboard_address=f"{_LOOPBACK}:0",  # Dask listens there even with no page to serve
        scheduler_kwargs={"dashboard": False},
        memory_limit=0,  # Dask could not spill what the workers hold, only pause or kill them
    )
    print(cluster.scheduler_address, flush=True)
    caller.read()  # it returns only if the caller was killed
    shutil.rmtree(folder, ignore_errors=True)
    os._exit(0)


if __name__ == "__main__":
    _serve(int(sys.argv[1]), sys.argv[2])
