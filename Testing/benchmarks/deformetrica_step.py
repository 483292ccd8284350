"""Deformetrica's half of atlas_step.py, run by its own Python in the folder of the problem."""

import json
import sys
import time
import types
from pathlib import Path

import numpy as np


def main() -> None:
    sys.modules["deformetrica.gui"] = types.ModuleType("deformetrica.gui")  # it would need Qt
    import torch
    from deformetrica.core import GpuMode
    from deformetrica.core.models.deterministic_atlas import DeterministicAtlas
    from deformetrica.in_out.dataset_functions import create_dataset

    torch.set_num_threads(1)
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
    timing = {"seconds": float(np.median(seconds[1:])), "cost": -float(attachment + regularity)}
    Path("timing.json").write_text(json.dumps(timing))


if __name__ == "__main__":
    main()
