"""HDF5's links, virtual data sets and complex records, and sparse groups in HDF5 and Zarr."""

import fsspec
import h5py
import numpy as np
import pytest
import zarr
from numpy.testing import assert_array_equal
from scipy import sparse

import rebk_dask as rk
from tests.helpers import assert_solves, make_system
from tests.readers.reading import read

A, b = make_system(30, 7)


def write(path, **members):
    with h5py.File(path, "w") as file:
        for name, value in members.items():
            file[name.replace("__", "/")] = value
    return path


def in_memory_file_system(path):
    fsspec.filesystem("memory").pipe(url := f"memory://{path}", path.read_bytes())
    return url


def test_links_are_names_of_one_array(tmp_path):
    write(tmp_path / "other.h5", vector=b)
    links = {"latest": h5py.SoftLink("/run"), "b": h5py.ExternalLink("other.h5", "/vector")}
    path = write(tmp_path / "a.h5", run__data=A, run__loop=h5py.SoftLink("/"), **links)
    with h5py.File(path, "a") as file:
        file["zcopy"] = file["run/data"]
    for variable in (None, "data", "/latest/data", "zcopy"):
        matrix, stream = read(path, variable=variable)
        assert_array_equal(matrix, A)
        assert_array_equal(stream.b, b)
    with h5py.File(path) as file:
        assert_solves(rk.solve(file), A, b)


def test_a_link_named_A_is_A(tmp_path):
    write(tmp_path / "other.h5", data=A)
    path = write(tmp_path / "a.h5", data=2 * A, A=h5py.ExternalLink("other.h5", "/data"))
    assert_array_equal(read(path)[0], A)
    with pytest.raises(rk.InputError, match="link to /data in other.h5"):
        read(in_memory_file_system(path))


@pytest.mark.parametrize("link", [h5py.SoftLink("/gone"), h5py.ExternalLink("gone.h5", "/x")])
def test_nothing_stands_in_for_a_broken_link(link, tmp_path):
    with pytest.raises(rk.InputError, match="/A in .*link to .*gone"):
        read(write(tmp_path / "a.h5", A=link, other=A))
    with pytest.raises(rk.InputError, match="several arrays"):
        read(write(tmp_path / "a.h5", design=link, other=A))
    path = write(tmp_path / "a.h5", A=A, b=link, y=2 * b)
    with pytest.raises(rk.InputError, match="/b in .*link to .*gone"):
        rk.solve(path)
    assert_solves(rk.solve(path, b), A, b)


def virtual(path, *sources, part=...):
    layout = h5py.VirtualLayout((15 * len(sources), 7), "f8")
    for k, name in enumerate(sources):
        source = h5py.VirtualSource(name, "rows", shape=(15, 7))
        layout[15 * k : 15 * k + 15] = source if part is ... else source[part]
    with h5py.File(path, "w") as file:
        file.create_virtual_dataset("rows", layout)
    return path


@pytest.mark.parametrize("part", [..., slice(0, 15)])
@pytest.mark.parametrize("loss", ["file", "data set", "rows", "nested", "remote"])
def test_a_virtual_data_set_needs_all_its_sources(loss, part, tmp_path):
    write(tmp_path / "top.h5", rows=A[:15]), write(tmp_path / "low.h5", rows=A[15:])
    source = virtual(tmp_path / "a.h5", "/moved/top.h5", "low.h5", part=part)
    assert_array_equal(read(source)[0], A)
    if loss == "file":
        (tmp_path / "low.h5").unlink()
    elif loss == "nested":
        virtual(tmp_path / "low.h5", "gone.h5")
    elif loss != "remote":
        write(tmp_path / "low.h5", **{"rows": A[:9]} if loss == "rows" else {"other": A[15:]})
    with h5py.File(source) as file:
        for given in (
            [in_memory_file_system(source)] if loss == "remote" else [source, file["rows"]]
        ):
            with pytest.raises(rk.InputError, match=r"virtual.*(low|gone|top)\.h5"):
                read(given, missing="drop")


def test_a_virtual_data_set_that_grows(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        rows = file.create_dataset("rows", data=A, maxshape=(None, 7))
        layout = h5py.VirtualLayout(A.shape, "f8", maxshape=(None, 7))
        layout[: h5py.h5s.UNLIMITED] = h5py.VirtualSource(rows)[: h5py.h5s.UNLIMITED]
        file.create_virtual_dataset("A", layout)
    assert_array_equal(read(tmp_path / "a.h5")[0], A)


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("size", [4, 8])
@pytest.mark.parametrize("names", [("r", "i"), ("real", "imag"), ("Im", "Re")])
def test_complex_records(names, size, order, tmp_path):
    values = (A + 1j * A[::-1]).astype(f"c{2 * size}")
    records = np.empty(A.shape, [(name, f"{order}f{size}") for name in names])
    for name in names:
        records[name] = values.real if name[0] in "rR" else values.imag
    path = write(tmp_path / "a.h5", A=records, b=records[:, 0])
    assert_array_equal(read(path)[1].b, values[:, 0])
    with h5py.File(path) as file:
        for source in (path, file["A"]):
            assert_array_equal(read(source)[0], values)


def write_sparse(path, matrix, attrs, **members):
    root = h5py.File(path, "w") if path.suffix != ".zarr" else zarr.open_group(path, mode="w")
    root.create_group("X").attrs.update(attrs)
    parts = {f"X/{part}": getattr(matrix, part) for part in ("data", "indices", "indptr")}
    for name, value in {**parts, **members}.items():
        root[name] = value
    return root


@pytest.mark.parametrize("suffix", ["h5", "zarr"])
@pytest.mark.parametrize("layout", ["csr", "csc", "h5sparse csr", "h5sparse csc", "10x csc"])
def test_sparse_groups_stay_sparse(layout, suffix, tmp_path):
    S = sparse.random_array((60, 60), density=0.6, rng=0, format=layout[-3:])
    attrs, members = {"encoding-type": f"{layout}_matrix", "shape": [60, 60]}, {}
    if "h5sparse" in layout:
        attrs = {"h5sparse_format": layout[-3:], "h5sparse_shape": [60, 60]}
    elif "10x" in layout:
        attrs, members = {}, {"X/shape": np.array([60, 60]), "X/barcodes": np.arange(60)}
    root = write_sparse(path := tmp_path / f"a.{suffix}", S, attrs, **members)
    for source in (path, root, root["X"]):
        matrix, stream = read(source, memory_limit=10**5)
        assert_array_equal(matrix, S.toarray())
        assert stream.nonzeros == S.nnz


@pytest.mark.parametrize("suffix", ["h5ad", "zarr"])
def test_anndata_has_its_matrix_in_X(suffix, tmp_path):
    S, gaps = sparse.csr_array(A * (A > 0)), b > 1
    members = {"obsm/X_pca": A[:, :2], "raw/X": A, "obs/age/values": b, "obs/age/mask": gaps}
    attrs = {"encoding-type": "csr_matrix", "shape": list(S.shape)}
    root = write_sparse(path := tmp_path / f"a.{suffix}", S, attrs, **members)
    root["obs/age"].attrs["encoding-type"] = "nullable-integer"
    matrix, stream = read(path, target="obs/age")
    assert_array_equal(matrix, S.toarray())
    assert_array_equal(stream.b, np.where(gaps, np.nan, b))
    assert_array_equal(read(path, variable="X_pca")[0], A[:, :2])


@pytest.mark.parametrize(
    ("attrs", "members", "message"),
    [
        ({"shape": [7, 7]}, {}, "rows or columns"),
        ({}, {}, "its shape"),
        ({"shape": [7, 7], "format": "csr"}, {"dense": A}, "several arrays"),
        ({"shape": [8, 7], "format": "csr"}, {}, "damaged"),
        ({"shape": [7, 5], "format": "csr"}, {}, "damaged"),
    ],
)
def test_a_doubtful_sparse_group_is_refused(attrs, members, message, tmp_path):
    write_sparse(tmp_path / "a.h5", sparse.csr_array(A[:7]), attrs, **members).close()
    with pytest.raises(rk.InputError, match=message):
        read(tmp_path / "a.h5")
