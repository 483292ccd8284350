"""Fuzzes a parser, guided by coverage. It is no part of CI, and needs `pip install atheris`.

    PYTHONPATH=.:Testing python -m files.fuzzing FOLDER SECONDS TARGET ...

Each target runs for so many seconds of CPU time, in a process of its own, and prints a line.
FOLDER keeps its corpus, so a later run goes on from there. A find is anything but a shape or an
InputError: another exception, a warning, noise on standard error, a crash, or too much time or
memory. Finds are left in FOLDER/TARGET/finds.
"""

import gzip
import hashlib
import logging
import os
import re
import signal
import subprocess
import sys
import tempfile
import time
import traceback
import warnings
import zipfile
from io import BytesIO
from pathlib import Path

MOST_SECONDS, MOST_BYTES = 5, 30_000  # of CPU time for one input; and of that input
TARGETS = {  # by the ends of the samples' names
    "vtk": (".vtk",),
    "vtp": (".vtp",),
    "stl": (".stl",),
    "ply": (".ply",),
    "obj": (".obj",),
    "text": (".off", ".byu", ".particles"),
    "freesurfer": (".white", ".asc"),
    "gifti": (".gii",),
    "markups": (".mrk.json", ".fcsv"),
    "tractograms": (".trk", ".tck", ".trx", ".tt.gz"),
    "nifti": (".nii", ".mgz", ".hdr", ".img.gz"),
    "mif": (".mif",),
    "nrrd": (".nrrd",),
    "metaimage": (".mha", ".mhd"),
    "gipl": (".gipl",),
    "minc": (".mnc",),
    "dicom": (".dcm",),
    "tables": (".csv", ".xlsx", ".toml"),
    "result": (),
    "norms": (),
}
_NEXT = b"\n@@"  # parts the members of an archive or a folder, each of which starts with its name


def flat(members):
    return _NEXT.join(name.encode() + b"\n" + data for name, data in members.items())


def members_of(data, names):
    """The fuzzer may change what the members hold, and drop some, but names none."""
    parts = (part.partition(b"\n") for part in data.split(_NEXT))
    found = {name.decode("latin-1"): content for name, _, content in parts}
    return {name: content for name, content in found.items() if name in names}


def unzipped(data):
    with zipfile.ZipFile(BytesIO(data)) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def zipped(members):
    with zipfile.ZipFile(file := BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


class Sample:
    """A small file. It is fuzzed inside any compression, whose checksum would hide its parser."""

    def __init__(self, path, reader):
        self.path, self.reader, self.whole = path, reader, path.read_bytes()
        self.seed, self.wrap = self.whole, bytes
        if self.whole.startswith(b"\x1f\x8b"):
            self.seed, self.wrap = gzip.decompress(self.whole), lambda d: gzip.compress(d, 1)
        elif self.whole.startswith(b"PK"):
            every = unzipped(self.whole)
            # An archive of arrays is told by its contents, and most of a workbook is its style.
            fixed = {n: d for n, d in every.items() if re.search("theme|docProps", n)}
            if "contents.npy" in every:
                fixed = {n: d for n, d in every.items() if n not in ("0.npy", "1.npy")}
                fixed.pop("contents.npy")
                every["contents.npy"] = every["contents.npy"].partition(b"\n")[2]
            self.seed = flat({n: d for n, d in every.items() if n not in fixed})
            self.wrap = lambda data: zipped(fixed | _with_header(members_of(data, every)))

    def read(self, data):
        self.path.write_bytes(self.wrap(data))
        try:
            self.reader(self.path)
        finally:
            self.path.write_bytes(self.whole)  # its folder's other samples need it


def _with_header(members):
    import numpy as np

    if "contents.npy" in members:
        np.save(file := BytesIO(), np.frombuffer(members["contents.npy"], np.uint8))
        members["contents.npy"] = file.getvalue()
    return members


def samples_of(target, folder):
    from functools import partial

    from files import corrupting

    import shapecomplex as sc

    if target in ("result", "norms"):
        return stored_samples(target, folder)
    sc.write(corrupting.ball(), folder / "ball.vtk")
    of_settings = partial(corrupting.read_settings, naming_files=["template"])
    readers, samples = {"study": corrupting.read_study, "settings": of_settings}, []
    for name, make in corrupting.KINDS.items():
        if name.endswith(TARGETS[target]):
            make(path := folder / name)
            samples.append(Sample(path, readers.get(path.stem, corrupting.read)))
    return samples


def stored_samples(target, folder):
    from support.small_studies import marks

    import shapecomplex as sc

    result = sc.fit_atlas(marks(24 if target == "norms" else 8), iterations=2, progress=False)
    if target == "norms":
        sc.fit_norms(result).save(folder / "stored")
    else:
        sc.compare(result, by="group", permutations=99)
        result.save(folder / "stored")
    files = [*folder.glob("stored/*.json"), *folder.glob("stored/**/*.npz")]
    return [Sample(path, lambda _: sc.load(folder / "stored")) for path in sorted(files)]


def fuzz(folder, seconds, target):
    import atheris

    with atheris.instrument_imports(include=["shapecomplex.io", "shapecomplex.pipeline"]):
        import shapecomplex.io.study.table
        import shapecomplex.pipeline.norms  # noqa: F401
    from files.corrupting import cap_memory

    from shapecomplex.errors import InputError

    work = Path(tempfile.mkdtemp(dir="/dev/shm" if Path("/dev/shm").is_dir() else None))
    samples, corpus, finds = samples_of(target, work), folder / "corpus", folder / "finds"
    for place in (corpus, finds):
        place.mkdir(parents=True, exist_ok=True)
    for index, sample in enumerate(samples):
        sample.read(sample.seed)
        (corpus / f"seed-{index}").write_bytes(bytes([index]) + sample.seed)
    warnings.simplefilter("error")
    warnings.simplefilter("ignore", UserWarning)  # the notes
    logging.lastResort = _Complaints()
    cap_memory()
    signal.signal(signal.SIGVTALRM, _too_slow)
    start, counts = time.process_time(), {"inputs": 0, "read": 0}

    def one(data):
        if time.process_time() - start > seconds:
            kinds = len(list(finds.glob("*.txt")))
            print(
                f"{counts['inputs']:,} inputs, {counts['read']:,} read, {kinds} finds", flush=True
            )
            subprocess.run(["rm", "-r", work], check=True)
            os._exit(0)
        sample = samples[data[0] % len(samples) if data else 0]
        counts["inputs"] += 1
        if counts["inputs"] % 1000 == 0:  # the fuzzer's own memory grows
            cap_memory()
        signal.setitimer(signal.ITIMER_VIRTUAL, MOST_SECONDS)
        try:
            sample.read(data[1:])
            counts["read"] += 1
        except InputError as error:
            if isinstance(error.__cause__, MemoryError):  # a header's promise was believed
                _keep(error.__cause__, sample, data, finds)
        except (Exception, _Find) as error:  # noqa: BLE001
            _keep(error, sample, data, finds)
        finally:
            signal.setitimer(signal.ITIMER_VIRTUAL, 0)

    longest = max(MOST_BYTES, *(2 * len(sample.seed) for sample in samples))
    flags = f"-max_len={longest}", f"-artifact_prefix={finds}/", "-timeout=300", "-verbosity=0"
    atheris.Setup([sys.argv[0], str(corpus), "-rss_limit_mb=8000", *flags], one)
    atheris.Fuzz()


class _Find(BaseException):
    """No reader catches it."""


class _Complaints(logging.Handler):
    def emit(self, record):
        raise _Find(f"It logged: {record.getMessage()}")


def _too_slow(*_):
    raise _Find("It took too long.")


def _keep(error, sample, data, finds):
    """One file for each place that fails."""
    ours = [f for f in traceback.extract_tb(error.__traceback__) if "shapecomplex" in f.filename]
    place = f"{type(error).__name__} {ours[-1].filename}:{ours[-1].lineno}" if ours else repr(error)
    if not (note := finds / f"{hashlib.sha256(place.encode()).hexdigest()[:8]}.txt").exists():
        note.write_text("".join(traceback.format_exception(error)))
        note.with_name(f"{note.stem}-{sample.path.name}").write_bytes(sample.wrap(data[1:]))


def main(folder, seconds, *targets):
    if os.environ.get("FUZZING"):
        return fuzz(Path(folder, targets[0]), float(seconds), targets[0])
    # Each thread of a pool reserves memory of its own, so that the cap would count cores.
    alone = {"FUZZING": "1", "OMP_NUM_THREADS": "1", "MALLOC_ARENA_MAX": "1"}
    for target in targets or TARGETS:
        command = [sys.executable, "-m", "files.fuzzing", folder, seconds, target]
        child = subprocess.run(command, env=os.environ | alone, capture_output=True)
        lines = child.stderr.decode(errors="replace").splitlines()
        noise = [line for line in lines if line and not re.match("INFO|WARNING: |#", line)]
        ended = child.stdout.decode().strip() or f"ended with status {child.returncode}"
        print(f"{target}, {seconds} s: {ended}", *noise[-12:], sep="\n    ", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
