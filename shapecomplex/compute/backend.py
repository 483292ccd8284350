"""The interface to the kernel sums. Another device joins by implementing ``Backend``.

Arrays in and out are float64, with one point per row. Unless a width is given, lengths are in
kernel widths, and callers centre their coordinates, because the sums run in float32. What a back
end returns as ``Any`` is its own, may live on its device, and is only handed back to it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
# Points (n, 3), or a gradient in them: an array, or what ``Backend.resident`` made of one. Whatever
# takes either returns the same kind. Both have rows, a copy and a product with a number.
Points: TypeAlias = Any

REACH = 4  # on a grid, a Dirac reaches this many nodes to either side
NODES_PER_WIDTH = 2
MOST_NODES = 4_000_000  # of a grid: about 100 MB

# A deformation's kernels. With g = exp(-d²), the last is (1 - FINE_SHARE) g + FINE_SHARE g⁴, whose
# second Gaussian has half the width.
KERNELS = ("gaussian", "cauchy", "two-width")
GAUSSIAN, CAUCHY, TWO_WIDTHS = range(3)
FINE_SHARE = 0.25

# Runge-Kutta schemes, by the number of velocities that a step takes. The first row says how far
# each velocity carries the step's start to where the next is taken, and the second weighs them.
TABLEAUS = {
    "heun": ((1.0, 0.0), (1 / 2, 1 / 2)),
    "ralston": ((1 / 2, 3 / 4, 0.0), (2 / 9, 1 / 3, 4 / 9)),
    "rk4": ((1 / 2, 1 / 2, 1.0, 0.0), (1 / 6, 1 / 3, 1 / 3, 1 / 6)),
}


class Diracs(NamedTuple):
    """The cells of a shape as positions and vectors, or a gradient in those."""

    centres: Array
    vectors: Array


class LinearModel(NamedTuple):
    """Each array has one column per subject."""

    basis: Array  # orthonormal rows that span the model
    contrasts: Array  # rows that give the effects from the data
    weights: Array  # rows that give each effect's variance from the squared residuals


class ComponentArrays(NamedTuple):
    """The components of a hybrid mixture, with σ as the unit of length. Neighbours come in runs."""

    centres: Array
    axes: Array
    values: Array
    log_peaks: Array  # of each weighted density, at its own centre, axis and value
    dof: Array  # Student's ν, 3 or more
    kappas: Array  # Watson's κ, 0 or more
    precision: float  # of the values: 1 / 2σ²


class PosteriorSums(NamedTuple):
    """Over the voxels, for each component. P is the posterior, and P* = P (ν + 3)/(ν + d²)."""

    masses: Array  # P
    pulls: Array  # P*
    gaps: Array  # P* (x − centre)
    squares: Array  # P* d²
    residuals: Array  # P (measured − value)
    residual_squares: Array
    logs: Array  # P log(1 + d²/ν)
    scatters: Array  # P n nᵀ
    log_likelihood: float
    pairs: int  # that were evaluated


class Backend(Protocol):
    def load(self, on_step: Callable[[int, int], None] = ...) -> None:
        """Compile the kernels of a fit, or read them from the cache, ahead of their first use.

        ``on_step`` gets how many parts are done, and how many there are.
        """

    def resident(self, points: Array) -> Points:
        """On the device, so that a subject's step stays there. ``np.asarray`` fetches them."""

    def shoot(
        self,
        control_points: Array,
        momenta: Array,
        steps: int,
        kernel: str,
        scheme: str = "heun",
        width: float = 1.0,
    ) -> Any:
        """The path of the control points and momenta, in steps from time 0 to 1.

        The scheme is one of TABLEAUS, or Deformetrica's "euler", "midpoint" or "rk2". All that
        takes the path has the units of ``width``, and needs no centring.
        """

    def end(self, path: Any) -> tuple[Array, Array]:
        """The control points and momenta at time 1."""

    def energy(self, path: Any) -> tuple[float, Array, Array]:
        """αᵀKα at time 0, and its gradients in the control points and the momenta."""

    def flow(self, path: Any, points: Points) -> tuple[Points, Any]:
        """The points at time 1, and the trail that ``pull_back`` needs."""

    def pull_back(self, path: Any, trail: Any, gradient: Points) -> tuple[Points, Array, Array]:
        """From a gradient in the moved points, those in the points, control points, momenta."""

    def diracs(self, points: Array, cells: Array, weights: Array) -> Diracs:
        """The weighted Diracs of segments (m, 2) or triangles (m, 3)."""

    def products(self, first: Diracs, second: Diracs, varifold: bool) -> tuple[Array, Diracs]:
        """The inner product of each Dirac of ``first`` with ``second``, and its gradient."""

    def spread(self, target: Diracs, varifold: bool) -> Any:
        """A target on a grid."""

    def grid_distance(self, source: Diracs, spread: Any) -> tuple[float, Diracs]:
        """The squared distance to a spread target, and its gradient in the source."""

    def listed(self, target: Diracs, varifold: bool) -> Any:
        """A target for the dense sum."""

    def mesh(self, cells: Array, weights: Array, count: int) -> Any:
        """Segments (m, 2) or triangles (m, 3) between so many points."""

    def mesh_distance(
        self, points: Points, mesh: Any, origin: Array, width: float, target: Any
    ) -> tuple[float, Points] | None:
        """d² from a mesh to a target that was spread or listed, and its gradient in the points.

        The target is in widths from the origin, and the results are in the units of ``width``.
        None if the target is on a grid, and no grid could hold the points.
        """

    def landmarks(self, points: Array, weights: Array) -> Any:
        """A target of corresponding points, in any units."""

    def landmark_distance(self, points: Points, target: Any) -> tuple[float, Points]:
        """Σ w |x - y|², and its gradient."""

    def streamlines(self, points: Array, offsets: Array, ends: Array) -> Any:
        """Streamlines as weighted currents. ``ends`` is (n, 6), each end in its own width."""

    def streamline_squares(self, streamlines: Any) -> Array:
        """Each streamline's product with itself."""

    def streamline_row(self, streamlines: Any, index: int) -> Array:
        """Each streamline's product with one of them."""

    def streamline_sums(self, first: Any, second: Any, weights: Array, drawn: int = 0) -> Array:
        """The product of each streamline of ``first`` with the weighted sum of ``second``.

        With ``drawn``, each may be an unbiased estimate from so many, evenly along ``second``.
        """

    def bundle(self, streamlines: Any, weights: Array) -> Any:
        """Streamlines with their weights, for ``bundle_distance``."""

    def bundle_distance(
        self, points: Points, source: Any, origin: Array, widths: Array, target: Any
    ) -> tuple[float, Points]:
        """<a, a> - 2 <a, b> with the source's points moved here, and its gradient in them.

        ``widths`` are the path's and the two ends', and the results are in their units.
        """

    def streamline_norm(self, streamlines: Any, weights: Array) -> float:
        """The squared norm of the weighted sum."""

    def streamline_likeness(self, streamlines: Any, enough: float) -> Array:
        """Each streamline's largest cosine with another, or any that is at least ``enough``."""

    def nearest(self, queries: Array, points: Array, cells: Array) -> Array:
        """Each query's distance to the nearest cell, in float64 and in any units."""

    def crossing(self, points: Array, triangles: Array) -> Array:
        """The pairs (k, 2) of triangles in which an edge of one passes through the other."""

    def posterior_sums(
        self, voxels: Array, components: ComponentArrays, tolerance: float
    ) -> PosteriorSums:
        """A voxel is a row of position, axis, value, and what is measured against the values.

        Less than the share ``tolerance`` of each voxel's density is left out.
        """

    def vector_fields(self, fields: Array) -> Any:
        """One vector per subject and point, (subjects, points, 3 or 1), of about unit spread."""

    def hotelling(self, fields: Any, orders: Array, model: LinearModel, shrinkage: float) -> Array:
        """T² as (orders, contrasts, points). In an order, row i of the model gets that subject."""

    def tfce(self, heights: Array, neighbours: Any, extents: Array, power: float) -> Array:
        """∫ extent(h)^power h² dh up to each of (maps, points). ``neighbours`` is a CSR matrix."""
