"""Cuts and corrupts each kind of file, and reads it. It runs in a process of its own.

    PYTHONPATH=.:Testing python -m files.corrupting FOLDER EXAMPLES SEED [NAME ...]

It prints each name that passes. The file that ended the process is left in FOLDER.
"""

import faulthandler
import gzip
import json
import re
import sys
import warnings
import zipfile
from functools import partial
from io import BytesIO
from pathlib import Path

import nrrd
import numpy as np
import openpyxl
from files import tensor_samples as phantom
from files.other_writers import markup, save_fcsv, save_mif
from files.samples import ball, fibres, save_untagged, save_with, two_blocks
from files.test_broken_files import MAKERS
from hypothesis import HealthCheck, Phase, given, seed, settings
from hypothesis import strategies as st
from vtkmodules.vtkIOPLY import vtkPLYWriter
from vtkmodules.vtkIOXML import vtkXMLPolyDataWriter

from shapecomplex.errors import InputError
from shapecomplex.io.reading import read
from shapecomplex.io.settings_file import read_settings
from shapecomplex.io.study.table import read_study
from shapecomplex.io.writing import write
from shapecomplex.shapes.polydata import to_polydata
from shapecomplex.shapes.study import Study
from shapecomplex.shapes.types import Shape

MOST_SECONDS = 60  # for one file: a hang, however busy the machine
MOST_BYTES = 1 << 30  # beyond what the process has once it has started
ROWS = [["subject", "age", "ball"], ["007", "7.5", "ball.vtk"], ["é", "8", "ball.vtk"]]
NUMBERS = [b"0", b"-1", b"1", b"7", b"1000", b"99999999", b"9" * 20, b"1e308", b"nan", b"0.5", b""]
WORDS = [
    np.array(value, order + kind).tobytes()
    for order in "<>"
    for kind, values in {
        "i4": [0, -1, 99_999_999, 2**31 - 1, -(2**31)],
        "i2": [1, 7, 2**15 - 1],
        "f4": [np.nan, np.inf, 3e38, 1e-40],
    }.items()
    for value in values
]


def text_vtp(path):
    writer = vtkXMLPolyDataWriter()
    writer.SetDataModeToAscii()
    save_with(writer, to_polydata(ball()), path)


def text_ply(path):
    writer = vtkPLYWriter()
    writer.SetFileTypeToASCII()
    save_with(writer, to_polydata(ball()), path)


def freesurfer_text(path):
    rows = [*ball().points.round(3).tolist(), *ball().triangles.tolist()]
    path.write_text("#!ascii\n60 116\n" + "".join(f"{x} {y} {z} 0\n" for x, y, z in rows))


def segmentation(path):
    header = {"Segment0_ID": "a", "Segment0_Layer": "1", "Segment0_LabelValue": "53"}
    header |= {"space": "LPS", "space directions": [[np.nan] * 3, *np.eye(3)], "encoding": "raw"}
    nrrd.write(str(path), np.stack([two_blocks()] * 2), header)


def tensors(convention):
    corner = phantom.speckle()[:4, :4, :4]
    return corner[..., *phantom.COMPONENTS[convention]].astype("f4")


def nrrd_tensors(path):
    header = {"kinds": ["space"] * 3 + ["3D-symmetric-matrix"], "space": "RAS", "encoding": "raw"}
    header |= {"space directions": [*np.eye(3), [np.nan] * 3], "measurement frame": np.eye(3)}
    nrrd.write(str(path), tensors("fsl"), header)


def workbook(path):
    book = openpyxl.Workbook()
    for row in ROWS:
        book.active.append(row)
    book.active.merge_cells("B2:B3")
    book.save(path)


KINDS = {
    **MAKERS,
    "text.vtp": text_vtp,
    "text.ply": text_ply,
    "lines.vtk": lambda path: save_untagged(fibres(), path),
    "a.fcsv": save_fcsv,
    "a.particles": lambda path: np.savetxt(path, ball().points[:9], "%.4f"),
    "a.asc": freesurfer_text,
    "a.mrk.json": lambda p: p.write_text(json.dumps({"markups": [markup("Curve", np.eye(3))]})),
    "a.seg.nrrd": segmentation,
    "dt.nii": lambda path: phantom.save(path, tensors("fsl"), np.eye(4)),
    "dt.nrrd": nrrd_tensors,
    "dt.mif": lambda p: save_mif(p, tensors("mrtrix"), np.eye(4), "+1,+2,+3,+0", "Float32LE"),
    "study.csv": lambda path: path.write_text("\n".join(map(",".join, ROWS)), "utf-8"),
    "study.xlsx": workbook,
    "settings.toml": lambda path: path.write_text('noise = 2.5\n[template]\nball = "ball.vtk"\n'),
}


def harmed(data, random):
    """Half of the harm goes to the start, where the header is."""
    place = int(random.integers(min(len(data), random.choice([400, len(data)])) + 1))
    other = int(random.integers(place, len(data) + 1))
    match random.integers(7):
        case 0:
            return data[:other]
        case 1:
            return data[:place] + data[other:]
        case 2:
            return data[:other] + data[place:]
        case 3:
            return data[:place] + random.bytes(1) + data[place + 1 :]
        case 4:
            word, place = WORDS[random.integers(len(WORDS))], place - place % 2
            return data[:place] + word + data[place + len(word) :]
    number = NUMBERS[random.integers(len(NUMBERS))]
    return data[:place] + re.sub(rb"-?\d[\d.]*", number, data[place:], count=1)


def harmed_inside(data, random):
    """Under a valid checksum, which would otherwise hide the parser behind it."""
    if data.startswith(b"\x1f\x8b"):
        return gzip.compress(harmed(gzip.decompress(data), random), mtime=0)
    if not data.startswith(b"PK"):
        return harmed(data, random)
    with zipfile.ZipFile(BytesIO(data)) as old, zipfile.ZipFile(saved := BytesIO(), "w") as new:
        victim = random.choice([n for n in old.namelist() if not re.search("theme|docProps", n)])
        for name in old.namelist():
            new.writestr(name, harmed(old.read(name), random) if name == victim else old.read(name))
    return saved.getvalue()


def check(path, examples, start):
    KINDS[path.name](path)
    whole = path.read_bytes()
    of_settings = partial(read_settings, naming_files=["template"])
    reader = {"study": read_study, "settings": of_settings}.get(path.stem, read)
    reader(path)

    @seed(start)
    @settings(
        max_examples=examples,
        deadline=None,
        database=None,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
    @given(st.lists(st.integers(0, 2**32), min_size=1, max_size=3), st.booleans())
    def gives_a_shape_or_a_message(harms, inside):
        data = whole
        for own in harms:
            data = (harmed_inside if inside else harmed)(data, np.random.default_rng(own))
        path.write_bytes(data)
        faulthandler.dump_traceback_later(MOST_SECONDS, exit=True)
        try:
            assert isinstance(reader(path), Shape | Study | dict)
        except InputError as error:
            assert path.name in str(error)
            assert "memory" not in str(error)  # the header's promise was believed
        finally:
            faulthandler.cancel_dump_traceback_later()

    gives_a_shape_or_a_message()


def cap_memory():
    """Where the system can."""
    if sys.platform == "linux":
        import resource

        used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (used + MOST_BYTES, resource.RLIM_INFINITY))


def main(folder, examples, start, *names):
    warnings.simplefilter("error")
    warnings.simplefilter("ignore", UserWarning)  # the notes
    warnings.filterwarnings("ignore", "datetime.datetime.utcnow")  # as pynrrd writes a sample
    write(ball(), Path(folder, "ball.vtk"))
    cap_memory()
    for number, name in enumerate(names or KINDS):
        check(Path(folder, name), int(examples), 1000 * int(start) + number)
        print(name, flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
