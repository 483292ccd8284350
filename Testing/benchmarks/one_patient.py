"""False alarms among healthy people, real patients, planted dents, and the time for one person.

python3 Testing/run.py python Testing/benchmarks/one_patient.py WHAT

WHAT is healthy, patients, dents or speed.
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from measuring import PROGRAM, data, header, measured, row
from scipy.stats import mannwhitneyu
from support import dents
from support.visits import rows_of

import shapecomplex as sc

NUCLEI, HIPPOCAMPI = "hoa2-subcortical/hundred.csv", "decathlon-hippocampus/study.csv"
MISLABELLED = ("192540", "361941", "523032")
ADJUST = {NUCLEI: ["sex"], HIPPOCAMPI: []}


def study_of(table):
    study = sc.read_study(data(table))
    return rows_of(study, [subject for subject in study if subject not in MISLABELLED])


def splits(study, subjects, controls, count, adjust):
    """Norms from an atlas of the controls alone, and the rest. Each split holds out others."""
    order = np.random.default_rng(controls).permutation(subjects).tolist()
    for split in range(count):
        turned = np.roll(order, split * len(order) // count).tolist()
        atlas = sc.fit_atlas(rows_of(study, turned[:controls]))
        yield sc.fit_norms(atlas, adjust=adjust), turned[controls:]


def least_p(maps):
    return min(np.nanmin(own.p_fwe) for own in maps.values())


def spread(people, measure):
    z = [own.z for one in people for own in one.measures[measure].values()]
    return f"{np.nanstd(np.concatenate(z)):.2f}"


def healthy():
    measures = ("displacement", "thickness", "area")
    flagged = ("p", *(f"map of {name}" for name in measures), "centile", "no finding")
    header("data", "controls", "assessed", *flagged, "spread of z in these maps, and in volumes")
    for table, controls, count in (
        (NUCLEI, 30, 6),
        (NUCLEI, 78, 5),
        (HIPPOCAMPI, 30, 8),
        (HIPPOCAMPI, 100, 5),
    ):
        study, people = study_of(table), []
        for norms, rest in splits(study, study.subjects, controls, count, ADJUST[table]):
            people += sc.assess(norms, rows_of(study, rest[:120])).values()
        volumes = np.array([own.z for one in people for own in one.volumes.values()])
        shares = [np.mean([one.p_value <= 0.05 for one in people])]
        shares += [np.mean([least_p(o.measures[m]) <= 0.05 for o in people]) for m in measures]
        shares += [np.mean(np.abs(volumes) > 1.96), np.mean([o.quality != "good" for o in people])]
        spreads = [*(spread(people, measure) for measure in measures), f"{volumes.std():.2f}"]
        told = (f"{share:.1%}" for share in shares)
        row(table.partition("/")[0], controls, len(people), *told, ", ".join(spreads))


def separated(patients, controls):
    p = [[one.p_value for one in group] for group in (controls, patients)]
    area = mannwhitneyu(*p).statistic / len(patients) / len(controls)
    without = sum(one.quality != "good" for one in patients)
    return (
        len(patients),
        f"{area:.3f}",
        *(f"{np.mean(np.array(own) <= 0.05):.0%}" for own in p[::-1]),
        without,
    )


def patients():
    header(
        "patients",
        "adjusted for",
        "assessed",
        "area under the curve",
        "found",
        "false alarms",
        "no finding",
    )
    for table, control, adjust, kept, count in (
        ("joubert-brainstems/study.csv", "control", ["age", "sex"], 58, 3),
        ("joubert-brainstems/study.csv", "control", ["spline(age)", "sex"], 58, 3),
        ("acdc-hearts/study.csv", "NOR", ["weight"], 16, 5),
    ):
        study = sc.read_study(data(table))
        groups, found = study.covariates["group"], {}
        controls = [subject for subject in study if groups[subject] == control]
        for norms, rest in splits(study, controls, kept, count, adjust):
            others = rest + [subject for subject in study if subject not in controls]
            for subject, one in sc.assess(norms, rows_of(study, others)).items():
                young = one.covariates.get("age", 9) < 9
                found.setdefault(groups[subject] + ", under 9" * young, []).append(one)
                assert not young or any(note.code == "out-of-range" for note in one.notes)
        for group in sorted(found.keys() - {control}):
            row(group, ", ".join(adjust), *separated(found[group], found[control]))


def planted():
    depths, random = (1.5, 2, 2.5, 3, 4), np.random.default_rng(0)
    header("data", "controls", "dents of each depth", *(f"{depth} mm" for depth in depths))
    for table, controls, count in ((NUCLEI, 78, 5), (NUCLEI, 30, 3), (HIPPOCAMPI, 100, 3)):
        study, found = study_of(table), {depth: [] for depth in depths}
        for norms, rest in splits(study, study.subjects, controls, count, ADJUST[table]):
            rest = rows_of(study, rest[:30])
            names = {s: study.structures[i % len(study.structures)] for i, s in enumerate(rest)}
            sites = {s: dents.anywhere(rest[s][name], random) for s, name in names.items()}
            for depth in depths:
                own = {s: dents.dented(rest[s][n], sites[s], depth) for s, n in names.items()}
                shapes = {s: rest[s] | {names[s]: own[s]} for s in rest}
                for s, one in sc.assess(norms, sc.Study(shapes, rest.covariates)).items():
                    p = one.maps[names[s]].p_fwe
                    gap = one.observed[names[s]].points[np.nanargmin(p)] - own[s].points[sites[s]]
                    found[depth].append([hit := np.nanmin(p) <= 0.05, hit and gap @ gap <= 25])
        shares = ("{:.0%} ({:.0%})".format(*np.mean(own, axis=0)) for own in found.values())
        row(table.partition("/")[0], controls, len(found[3]), *shares)


def speed():
    study, table = study_of(NUCLEI), data(NUCLEI)
    header("controls", "size", "label map to page", "in a running process", "each of 16 people")
    with tempfile.TemporaryDirectory() as name:
        head, first = table.read_text().splitlines()[:2]
        one = Path(name, "one.csv")
        one.write_text(f"{head}\n{first.replace('labels/', f'{table.parent}/labels/')}\n")
        for controls in (30, 80):
            atlas = sc.fit_atlas(rows_of(study, study.subjects[-controls:]))
            sc.fit_norms(atlas, adjust="sex").save(folder := Path(name, str(controls)))
            words = "assess", folder, one, "-o", f"{name}/out", "--overwrite", "--quiet"
            whole, times = min(measured(*PROGRAM, *words)[0] for _ in range(3)), []
            for people in (1, 1, 16):
                started = time.perf_counter()
                given = sc.read_study(one) if people == 1 else rows_of(study, study.subjects[:16])
                sc.assess(sc.load(folder), given).save(f"{name}/out", overwrite=True)
                times.append((time.perf_counter() - started) / people)
            size = (folder / "norms.npz").stat().st_size / 1e6
            row(controls, f"{size:.1f} MB", *(f"{each:.2f} s" for each in (whole, *times[1:])))


if __name__ == "__main__":
    {"healthy": healthy, "patients": patients, "dents": planted, "speed": speed}[sys.argv[1]]()
