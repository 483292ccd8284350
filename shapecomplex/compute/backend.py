"""The interface to the kernel sums. Another device joins by implementing ``Backend``.

Arrays in and out are float64, with one point per row. Lengths are in kernel widths, and
callers centre their coordinates, because the sums run in float32. What a back end returns as
``Any`` is its own, may live on its device, and is only handed back to it.
"""

from typing import Any, NamedTuple, Protocol, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

REACH = 4  # on a grid, a Dirac reaches this many nodes to either side
NODES_PER_WIDTH = 2


class Diracs(NamedTuple):
    """The cells of a shape as positions and vectors, or a gradient in those."""

    centres: Array
    vectors: Array


class StreamlineGradients(NamedTuple):
    """Each streamline's product with a bundle, and its gradient in that streamline."""

    values: Array
    by_points: Array  # through the segments alone
    by_ends: Array  # (n, 6)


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
    def load(self) -> None:
        """Compile the kernels of a fit, or read them from the cache, ahead of their first use."""

    def shoot(
        self, control_points: Array, momenta: Array, steps: int, kernel: str, scheme: str = "heun"
    ) -> Any:
        """The path of the control points and momenta, in steps from time 0 to 1.

        The other schemes are Deformetrica's: "euler", "midpoint" and "rk2".
        """

    def end(self, path: Any) -> tuple[Array, Array]:
        """The control points and momenta at time 1."""

    def energy(self, path: Any) -> tuple[float, Array, Array]:
        """αᵀKα at time 0, and its gradients in the control points and the momenta."""

    def flow(self, path: Any, points: Array) -> tuple[Array, Any]:
        """The points at time 1, and the trail that ``pull_back`` needs."""

    def pull_back(self, path: Any, trail: Any, gradient: Array) -> tuple[Array, Array, Array]:
        """From a gradient in the moved points, those in the points, control points, momenta."""

    def diracs(self, points: Array, cells: Array, weights: Array) -> Diracs:
        """The weighted Diracs of segments (m, 2) or triangles (m, 3)."""

    def diracs_adjoint(
        self, points: Array, cells: Array, weights: Array, gradient: Diracs
    ) -> Array:
        """From a gradient in the Diracs, that in the points."""

    def products(self, first: Diracs, second: Diracs, varifold: bool) -> tuple[Array, Diracs]:
        """The inner product of each Dirac of ``first`` with ``second``, and its gradient."""

    def spread(self, target: Diracs, varifold: bool) -> Any:
        """A target on a grid."""

    def grid_distance(self, source: Diracs, spread: Any) -> tuple[float, Diracs]:
        """The squared distance to a spread target, and its gradient in the source."""

    def streamlines(self, points: Array, offsets: Array, ends: Array) -> Any:
        """Streamlines as weighted currents. ``ends`` is (n, 6), each end in its own width."""

    def streamline_squares(self, streamlines: Any) -> Array:
        """Each streamline's product with itself."""

    def streamline_row(self, streamlines: Any, index: int) -> Array:
        """Each streamline's product with one of them."""

    def streamline_sums(self, first: Any, second: Any, weights: Array) -> Array:
        """The product of each streamline of ``first`` with the weighted sum of ``second``."""

    def streamline_gradients(self, first: Any, second: Any, weights: Array) -> StreamlineGradients:
        """``streamline_sums``, with the gradients in ``first``."""

    def streamline_norm(self, streamlines: Any, weights: Array) -> float:
        """The squared norm of the weighted sum."""

    def streamline_likeness(self, streamlines: Any, enough: float) -> Array:
        """Each streamline's largest cosine with another, or any that is at least ``enough``."""

    def nearest(self, queries: Array, points: Array, cells: Array, candidates: Array) -> Array:
        """Each query's distance to the nearest cell in its row of ``candidates``, in float64."""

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
