"""Which of fMRIPrep's files are a subject's anatomy in its own space, each once."""

import re
from pathlib import Path

ASEG, APARC = "desc-aseg_dseg", "desc-aparcaseg_dseg"
_SPACE = re.compile(r"_(space|cohort|res|den)-[^_]+")
_NO_SHAPE = re.compile(
    r"_(T1w|T2w|FLAIR|probseg|sphere|inflated)\.|\.(shape\.gii|label\.gii|dscalar\.nii)$"
)


def by_products(files: list[Path]) -> list[Path]:
    """Scans, maps, spheres, copies on other grids, and the FreeSurfer folders behind the rest."""
    anatomical = [file for file in files if file.parent.name == "anat"]
    segmented = [file for file in anatomical if ASEG in file.name or APARC in file.name]
    marked = segmented + [file for file in anatomical if "_desc-preproc_T1w." in file.name]
    homes = {_home(file) for file in marked} - {None}
    sources = {home.parent / "sourcedata" for home in map(_home, segmented) if home}
    names = set(anatomical)

    def is_spare(file: Path) -> bool:
        native = file.with_name(_SPACE.sub("", file.name))
        is_copy = native != file and native in names
        return file.parent.name in ("func", "fmap") or is_copy or bool(_NO_SHAPE.search(file.name))

    return [
        file
        for file in files
        if not sources.isdisjoint(file.parents) or (_home(file) in homes and is_spare(file))
    ]


def _home(file: Path) -> Path | None:
    """The subject's folder."""
    return next((folder for folder in file.parents if folder.name.startswith("sub-")), None)
