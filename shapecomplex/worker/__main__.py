"""Runs the jobs that the lines of its input name, until that ends."""

import gc
import json
import os
import runpy
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from shapecomplex.errors import InputError
from shapecomplex.io.store.arrays import read_arrays, write_arrays
from shapecomplex.worker import ALIVE, DONE, REPLY, REQUEST


@contextmanager
def _ending_with(path: Path) -> Iterator[None]:
    """Exits once the file goes. Killing PythonSlicer, a mere launcher, would not end us."""
    over = threading.Event()

    def watch() -> None:
        while not over.wait(0.2):
            if not path.exists():
                os._exit(1)

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    yield
    over.set()
    watcher.join()


def _reply(folder: Path, request: dict[str, Any]) -> dict[str, Any]:
    gc.disable()  # the first click waits for these imports, and they leave next to no garbage
    from shapecomplex.pipeline.progress import reporting  # these need the packages
    from shapecomplex.worker.tasks import TASKS, Task

    gc.freeze()
    gc.enable()
    try:
        with reporting(lambda step: print(json.dumps(step._asdict()), flush=True)) as report:
            return TASKS[request["task"]](Task(folder, request, report))
    except InputError as error:
        return {"failure": error.problems}
    except MemoryError:
        return {"failure": ["Memory ran out. Widen the deformation, or use fewer structures."]}


def main() -> None:
    for line in sys.stdin:
        folder, current = map(Path, json.loads(line))
        with suppress(OSError):  # a setting may name a file from Slicer's current folder
            os.chdir(current)
        with _ending_with(folder / ALIVE):
            request = read_arrays(folder / REQUEST)
            if "pip" in request:  # here, so that it ends with the job too
                sys.argv[1:] = request["pip"]
                runpy.run_module("pip", run_name="__main__")
                return
            write_arrays(folder / REPLY, _reply(folder, request), compress=False)
        if "numba.cuda" in sys.modules:  # it would hold on to the GPU, or to why that failed
            break
        print(f"\n{DONE}", flush=True)  # on its own line, whatever a library has printed
        gc.collect()
    gc.freeze()  # or Python would search all of Numba's objects before it ends


if __name__ == "__main__":
    main()
