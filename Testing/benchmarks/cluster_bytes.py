"""The bytes and the time of an iteration on a local cluster of two processes.

python3 Testing/run.py python Testing/benchmarks/cluster_bytes.py

Bytes are counted on the socket between the client and the scheduler, so they include Dask's own
messages. Two sizes of study tell what is sent per subject from what is sent per worker.
"""

import sys
import time
from collections.abc import Callable
from contextlib import closing
from functools import partial
from pathlib import Path

import numpy as np
from atlas_step import DEFORMATION_WIDTH, FLOW_ERROR, METRIC_WIDTH, NOISE, problem
from mixture_speed import COMPONENTS, VOXEL

import shapecomplex as sc
from shapecomplex.compute.cluster.local import local_cluster
from shapecomplex.compute.workers import Workers
from shapecomplex.deformation.geodesic import Deformation, Stage, quickest
from shapecomplex.methods.atlas.cost import SubjectCost, Term
from shapecomplex.methods.atlas.objective import Objective, State, momenta_scalings, point_stiffness
from shapecomplex.methods.mixture import defaults, em
from shapecomplex.methods.mixture.demo import demo_tensors
from shapecomplex.methods.mixture.settings import MixtureSettings
from shapecomplex.shapes.geometry import stacked

sys.path.append(str(Path(__file__).parents[1]))
from support.clusters import Relay

WORKERS, FEW, MANY, REPEATS = 2, 4, 20, 9
Iteration = Callable[[int, Workers], Callable[[], object]]  # for so many subjects


def atlas() -> Iteration:
    """One evaluation of the cost and its gradient."""
    template, subject, parameters = problem()
    terms = dict.fromkeys(template, Term("varifold", METRIC_WIDTH, NOISE))
    points = stacked(template)
    stage = Stage(quickest(Deformation(DEFORMATION_WIDTH), points, parameters, FLOW_ERROR))

    def iteration(count: int, workers: Workers) -> Callable[[], object]:
        momenta = np.tile(parameters.momenta, (count, 1, 1))
        state = State(points, {"": stage}, {"": parameters.control_points}, {"": momenta})
        scalings = momenta_scalings(state, point_stiffness(template, terms))
        costs = workers.hold([subject] * count).prepared(lambda s: SubjectCost(s, template, terms))
        objective = Objective(costs, state, scalings, workers)
        return lambda: objective(np.zeros(objective.size))

    return iteration


def mixture() -> Iteration:
    """One non-rigid iteration, near the end of a fit."""
    study = demo_tensors(2, voxel=VOXEL)
    fit = sc.fit_mixture(study, components=COMPONENTS, iterations=10)._model.fit
    subjects, found = list(study.values()), fit.mixture
    limits = defaults.limits_of(subjects, MixtureSettings())
    coefficients = np.linalg.solve(found.field.whitening, fit.weights)

    def iteration(count: int, workers: Workers) -> Callable[[], object]:
        rows = np.arange(count) % len(subjects)
        poses = np.linalg.inv(fit.alignments[rows])
        state = em.State(found.regions, poses, fit.turns[rows], coefficients[rows])
        held = workers.hold([subjects[row] for row in rows])
        fitting = em.Em(held, workers, limits, field=found.field, flexibility=found.flexibility)
        return lambda: fitting.maximise(fitting.expect(state))

    return iteration


def traffic(iteration: Iteration, count: int, address: str) -> np.ndarray:
    """In kB: out and back in an iteration, and what the first sends besides."""
    with closing(Relay(address)) as relay, Workers(1, relay.address) as workers:
        once, totals = iteration(count, workers), [relay.bytes]
        for _ in range(1 + REPEATS):
            once()
            totals.append(relay.bytes)
    first, *rest = np.diff(totals, axis=0) / 1000
    out, back = np.median(rest, axis=0)
    return np.array([out, back, first[0] - out])


def times(iteration: Iteration, count: int, *where: object) -> np.ndarray:
    """In ms: by the clock, and of this process's CPU."""
    with Workers(*where) as workers:
        once, stamps = iteration(count, workers), []
        for _ in range(1 + REPEATS):
            once()
            stamps.append((time.perf_counter(), time.process_time()))
    return 1000 * np.median(np.diff(stamps, axis=0), axis=0)


def main() -> None:
    with local_cluster(WORKERS) as address:
        for name, iteration in (("atlas", atlas()), ("mixture", mixture())):
            few, many = (traffic(iteration, count, address) for count in (FEW, MANY))
            each = (many - few) / (MANY - FEW)
            fixed = (few - FEW * each) / WORKERS
            print(f"{name}: each subject is sent once, in {each[2]:.0f} kB")
            print(f"  kB per iteration and subject: {each[0]:.1f} out, {each[1]:.1f} back")
            print(f"  kB per iteration and worker: {fixed[0]:.1f} out, {fixed[1]:.1f} back")
            places = {"1 thread": (1,), "2 threads": (2,), f"{WORKERS} workers": (1, address)}
            cpu = {}
            for place, where in places.items():
                few, many = (times(iteration, count, *where) for count in (FEW, MANY))
                cpu[place] = (many - few)[1] / (MANY - FEW)
                print(
                    f"  {place}: {few[0]:.0f} ms for {FEW} subjects, {many[0]:.0f} ms for {MANY}; "
                    f"the client's CPU {cpu[place]:.2f} ms per further subject"
                )
            work, _, serial = cpu.values()
            for gigabits in (1, 10):
                most = work / (serial + each[:2].sum() / (125 * gigabits))
                print(f"  at {gigabits} Gbit/s, at most {most:.0f} times as fast as one core")
        idle = times(lambda count, on: partial(on.hold(range(count)).map, abs), WORKERS, 1, address)
        print(f"an exchange with no work: {idle[0]:.0f} ms, the client's CPU {idle[1]:.1f} ms")


if __name__ == "__main__":
    main()
