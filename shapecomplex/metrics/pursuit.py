"""Approximates a vector by few others with positive weights, from their inner products alone."""

from collections.abc import Callable

import numpy as np

from shapecomplex.shapes.types import Array

_LEAST_PIVOT = 2e-5  # of a squared norm; below it, float32's rounding of the products would rule
_MOST_TRIES = 3  # a candidate whose weight keeps turning negative is given up


class Pursuit:
    """Greedy selection by largest gain, on a pivoted Cholesky factor of the Gram matrix.

    ``row(i)`` gives candidate i's products with all candidates, ``squares`` their squared norms,
    and ``products`` their products with the vector to approximate.
    """

    def __init__(
        self, row: Callable[[int], Array], squares: Array, products: Array, most: int
    ) -> None:
        self._row, self._squares, self._products, self._most = row, squares, products, most
        # Each row is a vector of an orthonormal basis of those chosen: its products with all.
        self._factor, self._coordinates = np.empty((most, len(squares))), np.empty(most)
        self._pivots, self._residuals = squares.copy(), products.copy()
        self._tries = np.zeros(len(squares), int)
        self.chosen: list[int] = []
        self.weights: Array = np.empty(0)
        self.explained = 0.0  # the approximation's squared norm, and what it takes off the error

    def explain(self, goal: float) -> bool:
        """Go on until this much is explained. False if the candidates or the count ran out."""
        while True:
            while self.explained < goal and len(self.chosen) < self._most and self._add():
                pass
            if not self._drop_negative():
                return self.explained >= goal

    def _add(self) -> bool:
        usable = (self._pivots > _LEAST_PIVOT * self._squares) & (self._residuals > 0)
        usable &= self._tries < _MOST_TRIES
        if not usable.any():
            return False
        gains = np.divide(self._residuals**2, self._pivots, np.zeros(len(usable)), where=usable)
        best, count = int(gains.argmax()), len(self.chosen)
        earlier, root = self._factor[:count], np.sqrt(self._pivots[best])
        new = self._factor[count] = (self._row(best) - earlier[:, best] @ earlier) / root
        coordinate = self._coordinates[count] = self._residuals[best] / root
        self._residuals -= coordinate * new
        self._pivots -= new * new
        self._tries[best] += 1
        self.explained += coordinate**2
        self.chosen.append(best)
        return True

    def _drop_negative(self) -> bool:
        """Solve for the weights, without those that would not be positive. True if any were."""
        count = len(self.chosen)
        basis, coordinates = self._factor[:count, self.chosen], self._coordinates[:count]
        gram, products, kept = basis.T @ basis, coordinates @ basis, np.arange(count)
        while True:
            self.weights = np.linalg.solve(gram[np.ix_(kept, kept)], products[kept])
            if (self.weights > 0).all():
                break
            kept = kept[self.weights > 0]
        if len(kept) == count:
            return False
        # The basis is unchanged up to the first that is dropped.
        same = int((kept == np.arange(len(kept))).sum())
        turn = np.linalg.qr(basis[same:, kept[same:]])[0].T
        self._factor[same : len(kept)] = turn @ self._factor[same:count]
        self._coordinates[same : len(kept)] = turn @ coordinates[same:]
        factor, coordinates = self._factor[: len(kept)], self._coordinates[: len(kept)]
        self._pivots = self._squares - np.einsum("ij,ij->j", factor, factor)
        self._residuals = self._products - coordinates @ factor
        self.explained = float(coordinates @ coordinates)
        self.chosen = [self.chosen[i] for i in kept]
        return True
