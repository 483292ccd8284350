"""The XML files as people save them, and what is refused by name."""

import re

import numpy as np
import pytest
from support.projects import FILES, OBJECTS, command, read_mesh, write_mesh, write_project

from shapecomplex.cli.main import main
from shapecomplex.methods.deformetrica.inputs import read_inputs
from shapecomplex.methods.deformetrica.project import read_project
from shapecomplex.progress import silent

MODEL, DATA_SET, OPTIONS = FILES


@pytest.fixture
def folder(tmp_path):
    write_project(tmp_path, 2)
    return tmp_path


def inputs_of(folder, options=True):
    project = read_project(folder / MODEL, folder / DATA_SET, folder / OPTIONS if options else None)
    return read_inputs(project, {}, None, silent)


def edit(path, before, after):
    text = path.read_text("utf-8")
    assert before in text
    path.write_text(text.replace(before, after, 1), "utf-8")


def test_what_is_not_given_is_deformetricas_default(folder):
    settings = inputs_of(folder, options=False).settings
    assert (settings.steps, settings.max_iterations) == (10, 100)
    assert settings.about | {"opened": None} == {
        "opened": None,
        "dimension": 3,
        "scheme": "euler",
        "convergence_tolerance": 1e-4,
        "freeze_template": False,
        "freeze_control_points": True,
        "sobolev_width": 12.0,
    }


@pytest.mark.parametrize(
    ("options", "scheme"),
    [
        ({"use-rk2-for-shoot": "On"}, "midpoint"),
        ({"use-rk2-for-shoot": "On", "use-rk2": "Off"}, "euler"),
        ({"use-rk2": "Off", "use-rk2-for-shoot": "On"}, "midpoint"),
    ],
)
def test_the_later_tag_decides_the_scheme(tmp_path, options, scheme):
    write_project(tmp_path, 2, options=options)
    assert inputs_of(tmp_path).settings.scheme == scheme


SAVED = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "undeclared code page": lambda text: (text + "<!-- modèle révisé -->").encode("cp1252"),
    "Windows": lambda text: text.replace("data/", "data\\").replace("\n", "\r\n").encode(),
    "lines above": lambda text: f"\n<!-- mine -->\n{text}".encode(),
    "spaces": lambda text: (
        re.sub(r">([^<\n]+)<", ">\n \\1\xa0 <", text).replace('id="', 'id=" ').encode()
    ),
    "capitals": lambda text: re.sub(
        r"</?[a-z-]+|Varifold|\w*id=", lambda m: m[0].upper(), text
    ).encode(),
}


@pytest.mark.parametrize("way", SAVED)
def test_an_ordinarily_saved_file_means_the_same(folder, way):
    def meaning():
        inputs = inputs_of(folder)
        files = {key: own.sha256 for key, own in inputs.study.provenance.sources.items()}
        return repr(inputs.settings), files

    expected = meaning()
    for name in FILES:
        (folder / name).write_bytes(SAVED[way]((folder / name).read_text()))
    assert meaning() == expected


@pytest.mark.parametrize(
    ("file", "before", "after", "message"),
    [
        (MODEL, "DeterministicAtlas", "Shooting", '"Shooting" is not supported'),
        (MODEL, "SurfaceMesh", "Image", 'object "nucleus", <deformable-object-type>: "Image" is'),
        (MODEL, "Landmark", "PointCloud", '"PointCloud" is not supported'),
        (MODEL, "<template>", "<template><dense-mode>On</dense-mode>", "<dense-mode> is not"),
        (MODEL, "<noise-std>4</noise-std>", "<noise_std>4</noise_std>", 'mean "noise-std"?'),
        (MODEL, ">0.7<", ">0,7<", "'0,7' is not a number"),
        (MODEL, "<noise-std>4", "<noise-std>5</noise-std><noise-std>4", "as 5 and as 4"),
        (MODEL, "<kernel-width>12.0</kernel-width>", "", "<kernel-width> is missing"),
        (MODEL, ">12.0<", ">0.01<", "control points, and the limit is"),
        (MODEL, "</model>", "", "is not well-formed XML"),
        (MODEL, "<template>", "<dimension>2</dimension><template>", "SurfaceMesh needs"),
        (MODEL, "template_outline", "template_nucleus", "has no lines, and the object is a Poly"),
        (DATA_SET, "s1_tips", "s1_outline", 'subject "s1", object "tips": data/s1_outline.vtk has'),
        (DATA_SET, "s1_tips", "s9_tips", "data/s9_tips.vtk does not exist"),
        (DATA_SET, 'id="s1"', 'id="S0"', 'the subject "S0" is repeated'),
        (DATA_SET, 'id="tips"', 'id="Tips"', 'no file for the object "tips"'),
        (DATA_SET, "</visit>", "</visit><visit/>", 'subject "s0": it has 2 visits'),
        (
            OPTIONS,
            "<max",
            "<optimization-method-type>McmcSaem</optimization-method-type><max",
            "Mcmc",
        ),
        (OPTIONS, "<max", "<freeze-template>maybe</freeze-template><max", "<freeze-template>: "),
        (OPTIONS, "<max", "<state-file>model.xml</state-file><max", "would resume from model.xml"),
    ],
)
def test_what_cannot_be_run_is_named(folder, capsys, file, before, after, message):
    edit(folder / file, before, after)
    assert main(command(folder, folder / "out")) == 2
    assert message in capsys.readouterr().err
    assert not (folder / "out").exists()


def test_tags_without_effect_are_named(folder):
    edit(folder / OPTIONS, "<max", "<gpu-mode>Full</gpu-mode><freeze-v0>On</freeze-v0><max")
    edit(
        folder / DATA_SET, "</visit>", '<age>3</age><filename object_id="more">x</filename></visit>'
    )
    notes = " ".join(inputs_of(folder).study.provenance.notes)
    assert all(part in notes for part in ("<gpu-mode>", "<freeze-v0>", "<age>", "lacks more"))


def test_control_points_out_of_reach_are_refused(tmp_path, capsys):
    write_project(tmp_path, 2, model={"initial-control-points": "points.txt"})
    (tmp_path / "points.txt").write_text("-40 20 10\n")
    assert main(command(tmp_path, tmp_path / "out")) == 2
    assert "points.txt has no point within" in capsys.readouterr().err


def test_a_table_must_name_every_subject(folder, capsys):
    edit(folder / "groups.csv", "s1", "s01")
    assert main(command(folder, folder / "out", "--covariates", folder / "groups.csv")) == 2
    assert "has no row for s1, and has rows for s01" in capsys.readouterr().err


def test_coordinates_count_as_stored_whatever_frames_the_files_state(folder):
    for who, frame in {"template": "RAS", "s0": "RAS", "s1": "LPS"}.items():
        edit(folder / f"data/{who}_tips.vtk", "made up", f"SPACE={frame}")
    study = inputs_of(folder).study
    for name in ("tips", "nucleus"):
        stored = read_mesh(folder / f"data/s1_{name}.vtk")[0]
        np.testing.assert_array_equal(study["s1"][name].points, stored)
    assert "Most files state RAS, but not data/s1_tips.vtk" in " ".join(study.provenance.notes)


def test_no_mesh_is_mended(folder):
    points, cells = read_mesh(folder / "data/s0_nucleus.vtk")
    cells[3] = cells[3, ::-1].copy()
    write_mesh(folder / "data/s0_nucleus.vtk", np.vstack([points, points[:1]]), cells)
    shape = inputs_of(folder).study["s0"]["nucleus"]
    np.testing.assert_array_equal(shape.triangles, cells)
    assert len(shape.points) == len(points) + 1


def test_a_junction_counts_once_among_corresponding_points(tmp_path):
    objects = {"outline": OBJECTS["outline"] | {"attachment-type": "Landmark"}}
    write_project(tmp_path, 1, objects)
    edit(tmp_path / DATA_SET, "s0_outline", "template_outline")
    assert len(inputs_of(tmp_path).study["s0"]["outline"].points) == 15


@pytest.mark.parametrize(("kind", "rows"), [("double", 3), ("float", 2)])
def test_the_grid_spans_the_template_in_the_precision_of_its_file(tmp_path, kind, rows):
    write_project(tmp_path, 1, {"tips": OBJECTS["tips"]}, {"initial-cp-spacing": 10})
    path = tmp_path / "data/template_tips.vtk"
    write_mesh(path, np.array([(0.3, 0, 0), (20.3, 1, 0), (5, 0, 1)]))
    edit(path, "double", kind)
    assert np.ptp(read_mesh(path)[0][:, 0]) // 10 + 1 == rows
    assert len(inputs_of(tmp_path).settings.control_points) == rows


def test_two_dots_undo_the_name_of_a_linked_folder(folder):
    (folder / "elsewhere/inner").mkdir(parents=True)
    try:
        (folder / "link").symlink_to(folder / "elsewhere/inner", target_is_directory=True)
    except OSError:
        pytest.skip("links need a privilege here")
    points = read_mesh(folder / "data/s0_tips.vtk")[0]
    write_mesh(folder / "elsewhere/data/s0_tips.vtk", points + 1)
    edit(folder / DATA_SET, "data/s0_tips", "link/../data/s0_tips")
    np.testing.assert_array_equal(inputs_of(folder).study["s0"]["tips"].points[:, 2], points[:, 2])


@pytest.mark.parametrize(("sizes", "message"), [("1 2 3", "at 2 control"), ("1 3 3", "has 2 rows")])
def test_the_sizes_of_momenta_are_never_taken_for_a_row(tmp_path, capsys, sizes, message):
    model = {"initial-control-points": "points.txt", "initial-momenta": "momenta.txt"}
    write_project(tmp_path, 1, model=model)
    (tmp_path / "points.txt").write_text("30 -20 10\n40 -20 10\n50 -20 10\n")
    (tmp_path / "momenta.txt").write_text(f"{sizes}\n\n0.1 0 0\n0.2 0 0\n")
    assert main(command(tmp_path, tmp_path / "out")) == 2
    assert message in capsys.readouterr().err


def test_a_spacing_beside_given_control_points_is_named(tmp_path):
    model = {"initial-control-points": "points.txt", "initial-cp-spacing": 5}
    write_project(tmp_path, 1, model=model)
    (tmp_path / "points.txt").write_text("40 -20 10\n")
    assert "<initial-cp-spacing>" in " ".join(inputs_of(tmp_path).study.provenance.notes)
