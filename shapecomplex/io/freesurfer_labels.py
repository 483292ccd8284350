"""The labels of FreeSurfer's aseg and aparc+aseg, and whether an image is evidently one of them."""

import re
from collections.abc import Collection

_SIDED = {  # left and right
    "Cerebral-White-Matter": (2, 41),
    "Cerebral-Cortex": (3, 42),
    "Lateral-Ventricle": (4, 43),
    "Inf-Lat-Vent": (5, 44),
    "Cerebellum-White-Matter": (7, 46),
    "Cerebellum-Cortex": (8, 47),
    "Thalamus": (10, 49),
    "Caudate": (11, 50),
    "Putamen": (12, 51),
    "Pallidum": (13, 52),
    "Hippocampus": (17, 53),
    "Amygdala": (18, 54),
    "Lesion": (25, 57),
    "Accumbens-area": (26, 58),
    "VentralDC": (28, 60),
    "undetermined": (29, 61),
    "vessel": (30, 62),
    "choroid-plexus": (31, 63),
    "WM-hypointensities": (78, 79),
    "non-WM-hypointensities": (81, 82),
}
_UNSIDED = {
    14: "3rd-Ventricle",
    15: "4th-Ventricle",
    16: "Brain-Stem",
    24: "CSF",
    72: "5th-Ventricle",
    77: "WM-hypointensities",
    80: "non-WM-hypointensities",
    85: "Optic-Chiasm",
    251: "CC_Posterior",
    252: "CC_Mid_Posterior",
    253: "CC_Central",
    254: "CC_Mid_Anterior",
    255: "CC_Anterior",
}
FIRST_OF_CORTEX = 1000  # on the left; the right begins at 2000
_CORTEX = """
    unknown bankssts caudalanteriorcingulate caudalmiddlefrontal corpuscallosum cuneus entorhinal
    fusiform inferiorparietal inferiortemporal isthmuscingulate lateraloccipital
    lateralorbitofrontal lingual medialorbitofrontal middletemporal parahippocampal paracentral
    parsopercularis parsorbitalis parstriangularis pericalcarine postcentral posteriorcingulate
    precentral precuneus rostralanteriorcingulate rostralmiddlefrontal superiorfrontal
    superiorparietal superiortemporal supramarginal frontalpole temporalpole transversetemporal
    insula
"""
NAMES = {
    **_UNSIDED,
    **{left: f"Left-{name}" for name, (left, _) in _SIDED.items()},
    **{right: f"Right-{name}" for name, (_, right) in _SIDED.items()},
    **{n: f"ctx-lh-{name}" for n, name in enumerate(_CORTEX.split(), FIRST_OF_CORTEX)},
    **{n: f"ctx-rh-{name}" for n, name in enumerate(_CORTEX.split(), 2 * FIRST_OF_CORTEX)},
}
OLDER_NAMES = {10: "Left-Thalamus-Proper", 49: "Right-Thalamus-Proper"}

_OWN_NAME = re.compile(
    r"(.*[_.-])?("
    r"(aparc(\.(a2009s|DKTatlas))?\+)?aseg(\.(auto|auto_noCCseg|presurf))?|wmparc"
    r"|desc-(aparc)?aseg_dseg)",  # as fMRIPrep has them
    re.IGNORECASE,
)
_MOST_FOREIGN = 2  # labels, as an edit or an old version leaves them


def is_freesurfers(stem: str, labels: Collection[int]) -> bool:
    """By its name without the extension, and by its labels: a renumbered copy may keep the name."""
    foreign = [label for label in labels if label < FIRST_OF_CORTEX and label not in NAMES]
    is_named = bool(_OWN_NAME.fullmatch(stem))
    return is_named and len(foreign) <= _MOST_FOREIGN and not is_renumbered(labels)


def is_renumbered(labels: Collection[int]) -> bool:
    """FreeSurfer's own labels never count up from 1."""
    return set(labels) == set(range(1, len(labels) + 1))
