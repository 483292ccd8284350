"""Deformetrica's time steps and their adjoints, from the sums of ``geodesic``.

Momenta that it estimated give its shapes only under its own steps. With R the rates of a state s,

    euler       s' = s + h R(s)                 x' = x + h v(x, s)
    midpoint    s' = s + h R(s + h/2 R(s))      x' = x + h v(x, s)
    rk2         as midpoint                     Heun's, whose last step looks at time 1 + h
"""

import numpy as np

from shapecomplex.compute.backend import Array
from shapecomplex.compute.cpu import flow, geodesic


class SteppedPath:
    """``states`` are those at the times 0, h, ..., 1."""

    def __init__(self, first: Array, size: int, cauchy: bool, steps: int, scheme: str) -> None:
        self.size, self.cauchy = size, cauchy
        self._h, self._heun = 1 / steps, scheme == "rk2"
        self._midpoints: list[Array] = []
        states = [first]
        for _ in range(steps + self._heun):
            rates = geodesic.rates(states[-1], size, cauchy)
            if scheme != "euler":
                self._midpoints.append(states[-1] + self._h / 2 * rates)
                rates = geodesic.rates(self._midpoints[-1], size, cauchy)
            states.append(states[-1] + self._h * rates)
        self._all = np.array(states)
        self.states = self._all[: steps + 1]
        # The state that each of Heun's velocities is taken in, and then the last.
        self._order = np.arange(1, 2 * steps + 2) // 2
        self._order[-2] += 1

    def flow(self, points: Array) -> Array:
        """The trail, from the points at time 0 to those at time 1."""
        length = len(self._order if self._heun else self.states)
        trail = np.empty((length, *points.shape), np.float32)
        trail[0] = points
        if self._heun:
            flow.flow(trail, self._all[self._order], self.size, self.cauchy)
            return trail
        for t, state in enumerate(self.states[:-1]):
            flow.velocity(trail[t + 1], trail[t], state, self.size, self.cauchy)
            trail[t + 1] = trail[t] + self._h * trail[t + 1]
        return trail

    def pull_back(self, trail: Array, by_points: Array) -> Array:
        """Carry ``by_points`` back to the start. Returns the gradient in the first state."""
        h, rest, by_states = self._h, (self.size, self.cauchy), np.zeros_like(self._all)
        if self._heun:
            path = self._all[self._order]
            by_path = np.zeros_like(path)
            flow.flow_adjoint(by_points, by_path, trail, path, *rest)
            np.add.at(by_states, self._order, by_path)
        else:
            for t in reversed(range(len(trail) - 1)):
                flow.velocity_adjoint(
                    by_points, by_states[t], trail[t], self._all[t], by_points.copy(), h, *rest
                )
        for t in reversed(range(len(self._all) - 1)):
            after = by_states[t + 1]
            if self._midpoints:
                middle = h * geodesic.rates_adjoint(self._midpoints[t], after, *rest)
                change = middle + h / 2 * geodesic.rates_adjoint(self._all[t], middle, *rest)
            else:
                change = h * geodesic.rates_adjoint(self._all[t], after, *rest)
            by_states[t] += after + change
        return by_states[0]
