"""Times a step of the panel's slider on a template of 20,000 triangles, drawing aside.

python3 Testing/run.py python Testing/benchmarks/slider_step.py
"""

import tempfile
import time
from pathlib import Path

import numpy as np
from host.application import Host
from measuring import header, row
from support.shapes import ellipsoid

import shapecomplex as sc

ROOT = Path(__file__).parents[2]

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as home:
        shapes = {
            f"s{i}": {
                n: ellipsoid((10 + i / 20, 7, 5), (0, 20 * k, 0), 3336) for k, n in enumerate("abc")
            }
            for i in range(24)
        }
        result = sc.fit_atlas(sc.Study(shapes), metric="landmark", align="none", iterations=2)
        result.save(Path(home, "result"))
        host = Host(Path(home))
        panel = host.open_panel(host.load_module(ROOT / "ShapeComplexAtlas/ShapeComplexAtlas.py"))
        panel.logic.setSubjects({s: dict.fromkeys("abc", "shape.vtk") for s in shapes})
        panel.logic.openResult(Path(home, "result"))
        header("view", "median", "95th percentile")
        views = {
            "plain": {},
            "coloured": {"colouring": "Distance"},
            "with arrows": {"arrows": True},
        }
        for title, view in views.items():
            panel.logic.show(**view)
            seconds = []
            for tick in range(-99, 100):
                start = time.perf_counter()
                panel.control("slider").setValue(tick)
                seconds.append(time.perf_counter() - start)
            host.idle()
            median, slow = 1000 * np.quantile(seconds, [0.5, 0.95])
            row(title, f"{median:.1f} ms", f"{slow:.1f} ms")
