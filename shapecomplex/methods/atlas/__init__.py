"""The deformation atlas of Durrleman 2014. The other atlases build on it."""

from shapecomplex.methods.atlas.settings import AtlasSettings
from shapecomplex.plugins.registry import MOMENTA, Demo, Method

METHOD = Method(
    name="atlas",
    title="a single atlas",
    purpose="build the mean anatomy, and each subject's deformation of it",
    settings=AtlasSettings,
    model=f"{__name__}.model:AtlasModel",
    measures=MOMENTA,
    attributes=("control_points", "momenta", "mode"),
    entries=("modes",),
    sweeps=True,
    has_norms=True,
    demo=Demo(
        f"{__name__}.demo:demo_study",
        "patients have a dent in the hippocampus",
        for_norms=f"{__name__}.demo:demo_for_norms",
        with_scans=True,
    ),
    choice="mesh",
    rank=0,
)
