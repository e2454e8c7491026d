"""Files written by the libraries of each field are read, and damaged copies are refused by name."""

import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from reading_tools import read

from ooc_precision import InputError
from ooc_precision.data.opening import open_source
from tests.stress.mutations import mutated

anndata, biom, netCDF4, nib, xr = map(
    pytest.importorskip, ("anndata", "biom", "netCDF4", "nibabel", "xarray")
)
COUNTS = np.random.default_rng(0).poisson(2.0, (30, 12)).astype(np.float32)
SAMPLES, NAMES = [f"s{k}" for k in range(30)], [f"gène {k}" for k in range(12)]


def annotated(values=COUNTS, index=NAMES, **parts):
    return anndata.AnnData(values, pd.DataFrame(index=SAMPLES), pd.DataFrame(index=index), **parts)


def categorical(path):
    data = annotated(sp.csr_matrix(COUNTS))
    data.var.index = pd.CategoricalIndex(NAMES, name="symbol")
    data.write_h5ad(path, compression="gzip")


def biom_hdf5(path):
    with biom.util.biom_open(str(path), "w") as file:
        biom.Table(COUNTS.T, NAMES, SAMPLES).to_hdf5(file, "test")


def stations(path, **encoding):
    data = xr.Dataset({"rain": (("time", "station"), COUNTS)}, {"station": NAMES})
    data["time_bnds"] = ("time", "end"), np.ones((30, 2))
    data["time"] = "time", np.arange(30), {"bounds": "time_bnds"}
    data.to_netcdf(path, encoding={"rain": encoding})


def grayordinates(path):
    space = nib.cifti2.BrainModelAxis.from_surface(np.arange(12), 12, "CortexLeft")
    axes = nib.cifti2.SeriesAxis(0, 1, 30), space
    nib.save(nib.Cifti2Image(COUNTS, axes), path)


def parcels(path):
    each = (nib.cifti2.BrainModelAxis.from_surface([k], 12, "CortexLeft") for k in range(12))
    space = nib.cifti2.ParcelsAxis.from_brain_models(list(zip(NAMES, each, strict=True)))
    nib.save(nib.Cifti2Image(COUNTS, (nib.cifti2.SeriesAxis(0, 1, 30), space)), path)


def volumes(path):
    nib.save(nib.Nifti1Image(COUNTS.T.reshape(2, 3, 2, 30), np.eye(4)), path)


def vertices(path, **options):
    arrays = [nib.gifti.GiftiDataArray(row, **options) for row in COUNTS]
    nib.save(nib.GiftiImage(darrays=arrays), path)


NAMED = {
    "dense.h5ad": lambda path: annotated().write_h5ad(path),
    "csc.h5ad": lambda path: annotated(sp.csc_matrix(COUNTS)).write_h5ad(path),
    "categorical.h5ad": categorical,
    "layer.h5ad": lambda path: annotated(
        None, layers={"counts": sp.csr_matrix(COUNTS)}, obsm={"X_pca": COUNTS[:, :3]}
    ).write_h5ad(path),
    "json.biom": lambda path: path.write_text(biom.Table(COUNTS.T, NAMES, SAMPLES).to_json("t")),
    "hdf5.biom": biom_hdf5,
    "plain.nc": stations,
    "packed.nc": lambda path: stations(
        path, dtype="i2", scale_factor=0.5, add_offset=-300, _FillValue=-1, zlib=True
    ),
    "x.ptseries.nii": parcels,
}
WRITERS = NAMED | {
    "x.nii": volumes,
    "x.nii.gz": volumes,
    "x.dtseries.nii": grayordinates,
    "x.func.gii": vertices,
    "text.func.gii": lambda path: vertices(path, encoding="ASCII"),
    "x.npz": lambda path: sp.save_npz(path, sp.csr_array(COUNTS)),
    "coo.npz": lambda path: sp.save_npz(path, sp.coo_array(COUNTS)),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_is_read_and_its_damaged_copies_are_read_or_refused_by_name(name, tmp_path):
    with warnings.catch_warnings(action="ignore"):
        WRITERS[name](path := tmp_path / name)
    values, source = read(path)
    assert_array_equal(values, COUNTS)
    assert name not in NAMED or source.names == NAMES
    whole, rng = path.read_bytes(), np.random.default_rng(0)
    path.write_bytes(whole[: len(whole) * 3 // 4])
    with pytest.raises(InputError, match=f"{name} is truncated"):
        read(path)
    for _ in range(5 if whole.startswith(b"\x89HDF") else 200):
        path.write_bytes(mutated(whole, rng))
        try:
            read(path)
        except InputError as error:
            assert name in str(error)


@pytest.mark.parametrize("form", [np.array, sp.csr_matrix, sp.csc_matrix])
def test_anndata_objects_in_memory_as_views_and_backed(form, tmp_path):
    (data := annotated(form(COUNTS))).write_h5ad(tmp_path / "x.h5ad")
    for given in (data, anndata.read_h5ad(tmp_path / "x.h5ad", backed="r+")):
        values, source = read(given)
        assert_array_equal(values, COUNTS)
        assert (source.names, source.in_memory) == (NAMES, given is data)
        assert_array_equal(read(given[:, 2:5])[0], COUNTS[:, 2:5])


def test_an_embedding_alone_is_not_taken_for_the_data(tmp_path):
    (data := annotated(None, obsm={"X_pca": COUNTS})).write_h5ad(path := tmp_path / "x.h5ad")
    for given in (data, path):
        with pytest.raises(InputError, match="no X"):
            read(given)
    assert_array_equal(read(f"{path}:/obsm/X_pca")[0], COUNTS)


@pytest.mark.parametrize("encoding", [{}, {"chunksizes": (7, 2, 3), "zlib": True}])
def test_a_packed_netcdf_grid_is_read_as_xarray_reads_it(encoding, tmp_path, run):
    field = np.where(COUNTS == 0, np.nan, 280 + COUNTS / 7).reshape(30, 3, 4)
    data = xr.DataArray(field, {"lat": [10, 20, 30]}, ("time", "lat", "lon"), "t")
    packing = {"dtype": "i2", "scale_factor": 1e-3, "add_offset": 280.0, "_FillValue": -9999}
    data.to_netcdf(path := tmp_path / "x.nc", encoding={"t": packing | encoding})
    expected = xr.load_dataarray(path).to_numpy().reshape(30, 12)
    source = open_source(path, run)
    assert_allclose(source.read(slice(3, 20), slice(5, 11)), expected[3:20, 5:11], rtol=1e-14)
    assert source.names[5] == "20_1"


def test_what_netcdf_never_wrote_is_missing(tmp_path):
    with netCDF4.Dataset(path := tmp_path / "x.nc", "w") as file:
        file.createDimension("time", 30), file.createDimension("station", 12)
        file.createVariable("rain", "f4", ("time", "station"))[:20] = COUNTS[:20]
    assert_array_equal(read(path)[0], np.where(np.arange(30)[:, None] < 20, COUNTS, np.nan))
