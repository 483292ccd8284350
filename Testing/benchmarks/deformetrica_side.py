"""Deformetrica's half of the benchmarks, run by its own Python. It writes timing.json."""

import json
import sys
import time
import types
from pathlib import Path

import numpy as np


def step():
    from deformetrica.core import GpuMode
    from deformetrica.core.models.deterministic_atlas import DeterministicAtlas
    from deformetrica.in_out.dataset_functions import create_dataset

    problem = np.load("problem.npz")
    metric_width, deformation_width, noise = map(float, problem["settings"])
    structures = {
        str(name): {
            "deformable_object_type": "SurfaceMesh",
            "attachment_type": "varifold",
            "kernel_type": "torch",
            "kernel_width": metric_width,
            "noise_std": noise * 2**0.5,  # it divides by noise_std², and we by 2 noise²
            "filename": f"template_{name}.vtk",
        }
        for name in problem["structures"]
    }
    files = [[{name: f"subject_{name}.vtk" for name in structures}]]
    dataset = create_dataset(structures, dataset_filenames=files, subject_ids=["s"], dimension=3)
    model = DeterministicAtlas(
        structures,
        1,
        dimension=3,
        deformation_kernel_type="torch",
        deformation_kernel_width=deformation_width,
        initial_cp_spacing=deformation_width,
        freeze_control_points=False,
        use_sobolev_gradient=False,
        gpu_mode=GpuMode.NONE,
    )
    model.sobolev_kernel = None
    model.set_control_points(problem["control_points"])
    model.set_momenta(problem["momenta"][None])
    seconds = []
    for _ in range(4):
        start = time.process_time()
        attachment, regularity, _ = model.compute_log_likelihood(dataset, {}, {}, with_grad=True)
        seconds.append(time.process_time() - start)
    return float(np.median(seconds[1:])), -float(attachment + regularity)


def project(model, data_set, options):
    import deformetrica
    from deformetrica.core.estimators import scipy_optimize
    from deformetrica.core.models.deterministic_atlas import DeterministicAtlas

    minimize, found = scipy_optimize.minimize, []

    def as_in_old_scipy(*given, **named):
        found.append(minimize(*given, **named))
        found[0].message = found[0].message.encode()
        return found[0]

    scipy_optimize.minimize, DeterministicAtlas.sobolev_kernel = as_in_old_scipy, None
    start = time.process_time()
    io, xml = deformetrica.io, deformetrica.io.XmlParameters()
    xml.read_all_xmls(model, data_set, options)
    deformetrica.Deformetrica(output_dir="output", verbosity="ERROR").estimate_deterministic_atlas(
        xml.template_specifications,
        io.get_dataset_specifications(xml),
        estimator_options=io.get_estimator_options(xml),
        model_options=io.get_model_options(xml),
    )
    return time.process_time() - start, float(found[0].fun)


if __name__ == "__main__":
    sys.modules["deformetrica.gui"] = types.ModuleType("deformetrica.gui")  # it would need Qt
    import torch

    torch.set_num_threads(1)
    torch.set_num_threads = lambda _: None  # or it would take every core
    seconds, cost = {"step": step, "project": project}[sys.argv[1]](*sys.argv[2:])
    Path("timing.json").write_text(json.dumps({"seconds": seconds, "cost": cost}))
