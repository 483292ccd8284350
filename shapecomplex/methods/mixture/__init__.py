"""Ravikumar's hybrid mixture: group-wise registration of position, fibre axis and FA."""

from shapecomplex.methods.mixture.settings import MixtureSettings
from shapecomplex.plugins.registry import Demo, Method

METHOD = Method(
    name="mixture",
    title="a mixture",
    purpose="register white matter from tensors, to compare its FA and fibre axes",
    settings=MixtureSettings,
    model=f"{__name__}.model:MixtureModel",
    attributes=("quality",),
    takes_tensors=True,
    sweeps=True,
    has_norms=True,
    demo=Demo(f"{__name__}.demo:demo_tensors", "patients have a lesion in which FA is 0.10 lower"),
    module="HybridMixtureRegistration",
    node="Mixture",
    rank=3,
)
