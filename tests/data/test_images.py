import sys

import nibabel as nib
import numpy as np
import pytest
from click.testing import CliRunner
from nibabel import cifti2
from nibabel.gifti import GiftiDataArray, GiftiMetaData
from numpy.testing import assert_allclose, assert_array_equal
from reading_tools import read

from ooc_precision import GraphicalLasso, InputError, datasets, load
from ooc_precision.cli.main import main
from ooc_precision.graph.images import adjacent_places

AFFINE = np.array([[-2, 0, 0, 9], [0, 2, 0, -4], [0, 0, 3, 1], [0, 0, 0, 1.0]])
BRAIN = np.random.default_rng(0).random((3, 4, 5)) < 0.6
SERIES = datasets.sample(datasets.chain_precision(int(BRAIN.sum())), 50, seed=0).astype("f4")
SCAN = np.zeros((*BRAIN.shape, 50), "f4")
SCAN[BRAIN] = SERIES.T
# A strip of triangles over six vertices, of which the third is outside the data.
TRIANGLES = np.array([[k, k + 1, k + 2] for k in range(4)], "i4")
CORTEX = np.arange(6) != 2
STRIP = {(0, 1), (1, 2), (2, 3), (2, 4), (3, 4)}


def saved(image, path):
    nib.save(image, path)
    return path


def command(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)))


def surface(arrays, intent="NIFTI_INTENT_TIME_SERIES", side="Left"):
    meta = GiftiMetaData(AnatomicalStructurePrimary=f"Cortex{side}")
    return nib.GiftiImage(darrays=[GiftiDataArray(a, intent) for a in arrays], meta=meta)


def adjacent(model, meshes=None):
    matrix = adjacent_places(model._geometry(), meshes)
    return {(min(pair), max(pair)) for pair in np.transpose(matrix.nonzero()).tolist()}


@pytest.mark.parametrize("name", ["x.nii", "x.nii.gz", "x.img", "object", "loaded"])
def test_the_voxels_that_vary_are_the_variables(name, tmp_path):
    data = nib.Nifti1Image(SCAN, AFFINE)
    if name != "object":
        data = saved(data, tmp_path / name.replace("loaded", "x.nii.gz"))
    values, source = read(nib.load(data) if name == "loaded" else data)
    assert_array_equal(values, SERIES)
    assert source.names == ["_".join(map(str, voxel)) for voxel in np.argwhere(BRAIN)]
    assert f"{BRAIN.sum()} of 60 places" in source.notes[0]


def test_scaled_big_endian_integers_are_read_as_nibabel_reads_them(tmp_path):
    image = nib.Nifti2Image(1000 + SCAN, AFFINE, nib.Nifti2Header(endianness=">"), dtype="i2")
    path = saved(image, tmp_path / "x.nii.gz")
    assert nib.load(path).dataobj.slope != 1
    assert_allclose(read(path)[0], nib.load(path).get_fdata()[BRAIN].T, rtol=1e-13)


def test_a_mask_is_an_image_an_array_or_a_path_on_the_same_grid(tmp_path):
    scan, inside = nib.Nifti1Image(SCAN, AFFINE), np.arange(60).reshape(3, 4, 5) % 3 == 0
    image = nib.Nifti1Image(inside.astype("u1"), AFFINE)
    for mask in (inside, image, saved(image, tmp_path / "mask.nii.gz")):
        assert_array_equal(read(scan, mask=mask)[0], SCAN[inside].T)
    causes = {
        "its shape is": inside[1:],
        "its affine": nib.Nifti1Image(inside.astype("u1"), np.eye(4)),
        "is empty": 0 * inside,
        "series of 50": scan,
        "no file": tmp_path / "absent.nii",
    }
    for cause, mask in causes.items():
        with pytest.raises(InputError, match=cause):
            read(scan, mask=mask)
    with pytest.raises(InputError, match="applies to images"):
        read(SERIES, mask=inside)


def test_a_saved_model_scores_its_own_voxels_of_another_scan(tmp_path):
    model = GraphicalLasso(0.3, mask=nib.Nifti1Image(BRAIN.astype("u1"), AFFINE))
    assert model.plan(nib.Nifti1Image(SCAN, AFFINE)).n_variables == BRAIN.sum()
    model.fit(nib.Nifti1Image(SCAN, AFFINE)).save(tmp_path / "model.h5")
    model = load(tmp_path / "model.h5")
    assert_array_equal(model.mask, BRAIN)
    noisy = np.where(BRAIN[..., None], SCAN, np.arange(50, dtype="f4"))
    expected = GraphicalLasso(0.3).fit(SERIES).score(SERIES)
    for data in (nib.Nifti1Image(noisy, AFFINE), SERIES):
        assert model.set_params(mask=None).score(data) == pytest.approx(expected)
    with pytest.raises(InputError, match="not on the grid of the fit"):
        model.score(nib.Nifti1Image(noisy, np.eye(4)))


def test_degrees_and_clusters_return_to_their_voxels_also_through_a_store(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    command("convert", saved(nib.Nifti1Image(SCAN, AFFINE), "scan.nii"), "scan.h5")
    command("fit", "scan.h5", "--alpha", 0.3, "-o", "model.h5", "-o", "degree.nii")
    command("cluster", "model.h5", "--method", "persistence", "-o", "clusters.nii.gz")
    model, voxels = load("model.h5"), np.argwhere(BRAIN)
    touching = abs(voxels[:, None] - voxels).sum(axis=2) == 1
    expected = {
        "degree.nii": (model.precision_.toarray() != 0).sum(axis=0) - 1,
        "clusters.nii.gz": 1 + model.cluster("persistence", neighbors=touching),
    }
    for name, values in expected.items():
        image = nib.load(name)
        assert_array_equal(image.affine, AFFINE)
        assert_array_equal(image.get_fdata()[BRAIN], values)
        assert values.max() > 1 and not image.get_fdata()[~BRAIN].any()
    assert_array_equal(model.to_image().dataobj, nib.load("degree.nii").dataobj)
    with pytest.raises(InputError, match=r"was NIfTI, so end x.gii in .nii.gz"):
        model.save("x.gii")
    assert "no NIfTI image" in command("fit", "x.csv", "-o", "degree.nii").stderr
    assert (
        "is an input"
        in command("fit", "scan.nii", "--mask", "degree.nii", "-o", "degree.nii").stderr
    )


@pytest.mark.parametrize("as_matrix", [False, True])
def test_a_surface_series_has_its_neighbours_on_a_mesh(as_matrix, tmp_path):
    values = SERIES[:, :6] * CORTEX
    path = saved(surface([values.T] if as_matrix else values), tmp_path / "x.func.gii")
    assert_array_equal(read(path)[0], values[:, CORTEX])
    model = GraphicalLasso(0.3).fit(path)
    mesh = saved(surface([TRIANGLES], "triangle"), tmp_path / "left.surf.gii")
    assert adjacent(model, mesh) == STRIP
    assert len(model.cluster("persistence", neighbors=mesh)) == 5
    model.save(tmp_path / "degree.func.gii")
    image = nib.load(tmp_path / "degree.func.gii")
    assert_array_equal(image.agg_data()[CORTEX], model._network().degrees())
    assert image.meta["AnatomicalStructurePrimary"] == "CortexLeft"
    other = saved(surface([TRIANGLES], "triangle", "Right"), tmp_path / "right.surf.gii")
    for wrong in (None, other):
        with pytest.raises(InputError, match="needs a mesh for CortexLeft"):
            model.cluster("persistence", neighbors=wrong)


def test_grayordinates_have_their_neighbours_on_two_meshes_and_a_grid(tmp_path):
    part, sides = cifti2.BrainModelAxis.from_mask, ("Left", "Right")
    space = part(CORTEX, "CortexLeft") + part(CORTEX, "CortexRight")
    space += part(np.ones((1, 2, 1)), "ThalamusLeft", AFFINE)
    image = nib.Cifti2Image(SERIES[:, :12], (cifti2.SeriesAxis(0, 1, 50), space))
    values, source = read(path := saved(image, tmp_path / "x.dtseries.nii"))
    assert_array_equal(values, SERIES[:, :12])
    assert source.names[2::9] == ["CORTEX_LEFT_3", "THALAMUS_LEFT_0_1_0"]
    model = GraphicalLasso(0.3).fit(path)
    meshes = [saved(surface([TRIANGLES], "triangle", s), tmp_path / f"{s}.surf.gii") for s in sides]
    expected = STRIP | {(a + 5, b + 5) for a, b in STRIP} | {(10, 11)}
    assert adjacent(model, ",".join(map(str, meshes))) == expected
    model.save(degrees := tmp_path / "degree.dscalar.nii")
    assert nib.load(degrees).header.get_axis(1) == space
    assert_array_equal(nib.load(degrees).get_fdata()[0], model._network().degrees())
    assert read(path, mask=degrees)[0].shape[1] == np.count_nonzero(model._network().degrees())


def test_damaged_images_are_refused_by_name(tmp_path):
    for name in ("x.nii", "x.nii.gz", "x.gii"):
        image = surface(SERIES) if name == "x.gii" else nib.Nifti1Image(SCAN, AFFINE)
        whole = (path := saved(image, tmp_path / name)).read_bytes()
        wrong_checksum = [whole[:-8] + bytes(4) + whole[-4:]] * name.endswith(".gz")
        absurd = [whole.replace(b'lity="1', b'lity="1' + b"0" * 15)] * name.endswith(".gii")
        for content in (whole[:-20], whole[:100], *wrong_checksum, *absurd):
            path.write_bytes(content)
            with pytest.raises(InputError, match=f"{name} is truncated or damaged"):
                read(path)


def test_what_is_no_series_or_lacks_nibabel_says_so(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="single image"):
        read(path := saved(nib.Nifti1Image(SCAN[..., 0], AFFINE), tmp_path / "x.nii"))
    with pytest.raises(InputError, match="holds no series"):
        read(surface([TRIANGLES], "triangle"))
    monkeypatch.setitem(sys.modules, "nibabel", None)
    with pytest.raises(InputError, match="pip install nibabel"):
        read(path)
