"""The density of the bundles' ends on the grey matter of a double atlas."""

from collections.abc import Callable, Collection

from shapecomplex.methods.atlas import GLOBAL
from shapecomplex.methods.atlas.atlas import Atlas
from shapecomplex.metrics.end_density import EndDensity
from shapecomplex.shapes.types import Array, Bundle, Complex, Surface

Densities = dict[str, dict[str, Array]]  # by bundle, then by surface


def densities_on(
    atlas: Atlas, shapes: Complex, bundles: Collection[str]
) -> Callable[[Complex], Densities]:
    """On the grey surfaces among ``shapes``. Without any there are no densities."""
    grey = {n: s for n, s in shapes.items() if isinstance(s, Surface) and n not in atlas.white}
    density = EndDensity(grey) if grey and bundles else None
    return lambda moved: {
        name: density(bundle, density_width(atlas, name))
        for name in bundles
        if density and isinstance(bundle := moved.get(name), Bundle)
    }


def density_width(atlas: Atlas, bundle: str) -> float:
    """The finest at which the fit compared the ends."""
    width = atlas.terms[bundle].width or atlas.stages[GLOBAL].deformation.width / 2
    return min(width[1:]) if isinstance(width, tuple) else width
