"""Runs the job in the folder that is named on the command line."""

import gc
import json
import os
import runpy
import sys
import threading
import time
from pathlib import Path

from shapecomplex.errors import InputError
from shapecomplex.files.arrays import read_arrays, write_arrays
from shapecomplex.workflow.jobs import ALIVE, REPLY, REQUEST


def _end_with(path: Path) -> None:
    """PythonSlicer is only a launcher, and killing that would leave this process running."""
    while path.exists():
        time.sleep(0.2)
    os._exit(1)


def main(folder: Path) -> None:
    threading.Thread(target=_end_with, args=(folder / ALIVE,), daemon=True).start()
    request = read_arrays(folder / REQUEST)
    if "pip" in request:  # here, so that it ends with the job too
        sys.argv[1:] = request["pip"]
        runpy.run_module("pip", run_name="__main__")
        return
    gc.disable()  # every click waits for these imports, and they leave next to no garbage
    from shapecomplex.workflow.jobs.tasks import TASKS, Job  # these need the packages
    from shapecomplex.workflow.progress import reporting

    gc.freeze()
    gc.enable()
    try:
        with reporting(lambda step: print(json.dumps(step._asdict()), flush=True)) as report:
            reply = TASKS[request["task"]](Job(folder, request, report))
    except InputError as error:
        reply = {"failure": error.problems}
    except MemoryError:
        reply = {"failure": ["Memory ran out. Widen the deformation, or use fewer structures."]}
    write_arrays(folder / REPLY, reply, compress=False)
    gc.freeze()  # or Python would search all of Numba's objects before it ends


if __name__ == "__main__":
    main(Path(sys.argv[1]))
