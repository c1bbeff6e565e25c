import bz2
import gzip
import json
import sys

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
from scipy import sparse
from sklearn.datasets import dump_svmlight_file, load_svmlight_file

import rebk_dask as rk
from tests.helpers import assert_solves, data_file, error, lapack, make_system, read_with_scipy
from tests.readers.reading import read

A, b = make_system(30, 7)
BANNER = "%%MatrixMarket matrix coordinate real general\n"


def test_every_form_of_matrix_market():
    paths = sorted(data_file("formats/mm").rglob("*.mtx*"))
    assert len(paths) >= 50
    for path in paths:
        if path.name.startswith("vector"):
            # SciPy reads no vectors, so these are summed up here from the text.
            size, *lines = (
                line.split()
                for line in path.read_text().splitlines()
                if line.strip() and line[0] != "%"
            )
            expected = np.zeros((int(size[0]), 1), complex)
            for k, words in enumerate(lines):
                row, numbers = (int(words[0]) - 1, words[1:]) if len(size) == 2 else (k, words)
                expected[row] += complex(*map(float, numbers))
        else:
            general = path.with_name(f"{path.stem}_general.mtx")
            oracle = general if general.exists() else path
            if path.name == "windows_newlines.mtx":  # bare CRs, which SciPy does not read
                oracle = path.parents[1] / "eye3.mtx"
            expected = sparse.coo_array(scipy.io.mmread(oracle)).toarray()
        np.testing.assert_array_equal(read(path)[0], expected, err_msg=path.name)


@pytest.mark.parametrize("seed", range(32))
def test_matrix_market_round_trips(seed, tmp_path, monkeypatch):
    monkeypatch.setattr(
        "rebk_dask.readers.matrix_files.matrix_market._FAST_BYTES", 0 if seed < 16 else 10**9
    )
    rng = np.random.default_rng(seed)
    symmetry = ["general", "symmetric", "skew-symmetric", "hermitian"][seed % 4]
    m = rng.integers(2, 60)
    M = rng.standard_normal(
        (m, rng.integers(1, 60) if symmetry == "general" else m)
    ) * 10.0 ** rng.integers(-30, 30)
    M = M * (rng.random(M.shape) < 0.6) * (1 + 2j if seed % 8 > 2 else 1)
    M = (
        M
        + {
            "general": lambda: 0,
            "symmetric": lambda: M.T,
            "skew-symmetric": lambda: -M.T,
            "hermitian": lambda: M.conj().T,
        }[symmetry]()
    )
    scipy.io.mmwrite(
        tmp_path / "M.mtx", sparse.coo_array(M) if seed % 16 < 8 else M, symmetry=symmetry
    )
    suffix, pack = [("", bytes), (".gz", gzip.compress), (".bz2", bz2.compress)][seed % 3]
    (tmp_path / f"N.MTX{suffix}").write_bytes(pack((tmp_path / "M.mtx").read_bytes()))
    np.testing.assert_array_equal(read(tmp_path / f"N.MTX{suffix}", memory_limit=1000)[0], M)


@pytest.mark.parametrize("fast", [False, True])
@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("2 2 2\n1 1 1\n2 2 1,5\n", "line 4: expected 3 numbers"),
        ("2 2 2\n1 1 1 7\n2 2 1\n", "line 3: expected 3 numbers"),
        ("2 2 2\n1 1 1\n2 2 1.0-100\n", "line 4"),
        ("2 2 2\n1 1 1\n3 2 1\n", "line 4: the index 3"),
        ("2 2 2\n1 1 1\n0 2 1\n", "line 4: the index 0"),
        ("2 2 3\n1 1 1\n2 2 1\n", "truncated"),
        ("2 2 1\n1 1 1\n2 2 1\n", "more than the 1 entries"),
        ("2 2 1000000000000\n1 1 1\n", "more than the file can hold"),
        ("99999999999999 2 1\n1 1 1\n", "the limit is"),
        ("2 2\n", "line 2: expected the matrix's size"),
    ],
)
def test_a_faulty_matrix_market_file(text, message, fast, tmp_path, monkeypatch):
    monkeypatch.setattr(
        "rebk_dask.readers.matrix_files.matrix_market._FAST_BYTES", 0 if fast else 10**9
    )
    (tmp_path / "A.mtx").write_text(BANNER + text)
    with pytest.raises(rk.InputError, match=message):
        read(tmp_path / "A.mtx")


def test_a_size_too_large_for_memory_is_refused_before_allocating(tmp_path):
    (tmp_path / "A.mtx").write_text(BANNER + "9000000000 9000000000 1\n1 1 1\n")
    with pytest.raises(rk.InputError, match="needs"):
        rk.prepare(tmp_path / "A.mtx", tmp_path / "A.zarr", memory_limit="1GB")
    with open(tmp_path / "A.npy", "wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f8", "fortran_order": False, "shape": (10**9, 10**5)}
        )
    with pytest.raises(rk.InputError, match="truncated"):
        rk.solve(tmp_path / "A.npy", [1])


@pytest.mark.parametrize("name", ["A.mtx.gz", "A.csv.gz", "A.libsvm.gz"])
def test_an_endless_line_is_refused(name, tmp_path, monkeypatch):
    monkeypatch.setattr("rebk_dask.readers.common.lines.LONGEST_LINE", 10**6)
    (tmp_path / name).write_bytes(gzip.compress(b"1" * 10**7, 1))
    with pytest.raises(rk.InputError, match="line 1: the line is longer"):
        read(tmp_path / name)


def save_matlab_73(path, **variables):
    """As MATLAB does: HDF5 after a 512-byte header, with matrices transposed."""

    def plain(values):
        return (
            values.view([("real", float), ("imag", float)]) if values.dtype.kind == "c" else values
        )

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            if sparse.issparse(value):
                group = file.create_group(name)
                group.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
                group["data"], group["ir"], group["jc"] = (
                    plain(value.data),
                    value.indices.astype("u8"),
                    value.indptr.astype("u8"),
                )
            else:
                file[name] = plain(np.ascontiguousarray(value.reshape(len(value), -1).T))
        file["Problem/title"] = np.ones((9, 9), "u2")
        file["Problem/title"].attrs["MATLAB_class"] = np.bytes_("char")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("kind", ["mat", "mat 7.3", "sparse mat", "sparse mat 7.3", "npz", "h5"])
def test_files_of_named_arrays_round_trip(kind, seed, tmp_path):
    rng = np.random.default_rng(seed)
    M, v = make_system(*rng.integers(2, 50, 2), seed=seed, dtype=complex if seed % 2 else float)
    M = np.asarray(M * (rng.random(M.shape) < 0.5), order="CF"[seed % 3 > 0])
    stored, path = (
        sparse.csc_array(M) if "sparse" in kind else M,
        tmp_path / f"p.{kind if len(kind) < 4 else 'mat'}",
    )
    if "7.3" in kind:
        save_matlab_73(path, **{"Problem/A": stored, "Problem/b": v})
    elif "mat" in kind:
        scipy.io.savemat(path, {"Problem": {"A": stored, "b": v, "name": "test"}})
    elif kind == "npz":
        np.savez_compressed(path, design=M, y=v)
    else:
        with h5py.File(path, "w") as file:
            file["run/X"], file["run/y"] = M, v
    matrix, stream = read(path, memory_limit=8000 if "mat" not in kind else 10**6)
    np.testing.assert_array_equal(matrix, M)
    np.testing.assert_array_equal(stream.b, v)


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "bsr", "dia"])
def test_sparse_npz_files(layout, tmp_path):
    M = sparse.random_array((60, 40), density=0.7, rng=0)
    sparse.save_npz(tmp_path / "M.npz", M.asformat(layout))
    np.testing.assert_array_equal(read(tmp_path / "M.npz", memory_limit=10**5)[0], M.toarray())


def test_several_candidates_are_listed_with_how_to_pick_one(tmp_path):
    np.savez(tmp_path / "p.npz", train=A, test=A[:20], price=b, size=2 * b)
    with pytest.raises(rk.InputError, match=r"'train' \(30, 7\), 'test' \(20, 7\).*--variable"):
        rk.solve(tmp_path / "p.npz")
    with pytest.raises(rk.InputError, match=r"'price'.*'size'.*--target"):
        rk.solve(tmp_path / "p.npz", variable="train")
    assert_solves(rk.solve(tmp_path / "p.npz", variable="train", target="price"), A, b)


@pytest.mark.parametrize("seed", range(6))
def test_libsvm_round_trips(seed, tmp_path):
    rng = np.random.default_rng(seed)
    M, v = (
        rng.integers(-9, 9, (400, 9)) * (rng.random((400, 9)) < 0.3) / 8,
        rng.integers(99, size=400) / 4,
    )
    dump_svmlight_file(M, v, str(tmp_path / "data.txt"), zero_based=seed % 2 == 0, comment="a test")
    matrix, stream = read(tmp_path / "data.txt", memory_limit=3000)
    np.testing.assert_array_equal(matrix, M)
    np.testing.assert_array_equal(stream.b, v)


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_a_glob_is_stacked_in_natural_order_and_kept_in_a_store(suffix, tmp_path):
    frame = pd.DataFrame(A, columns=list("pqrstuv"), index=np.arange(30)[::-1] ** 2).assign(y=b)
    for k, rows in enumerate([*np.array_split(np.arange(30), 11), []]):
        part = frame.iloc[rows, :: -1 if k == 3 else 1]
        part.to_csv(tmp_path / f"{k}.csv", index=False) if suffix == "csv" else part.to_parquet(
            tmp_path / f"{k}.parquet"
        )
    rk.prepare(
        tmp_path / f"*.{suffix}", tmp_path / "A.zarr", target="y", intercept=True, block_size=4
    )
    store, expected = rk.open_matrix(tmp_path / "A.zarr"), np.column_stack([np.ones(30), A])
    np.testing.assert_array_equal(store.to_dask(), expected)
    assert store.column_names == ("intercept", *"pqrstuv")
    assert_solves(rk.solve(store), expected, b)


def test_faults_in_parquet_are_located(tmp_path):
    pd.DataFrame({"p": [1, None, 3], "city": list("abc")}).to_parquet(tmp_path / "t.parquet")
    with pytest.raises(rk.InputError, match="column 2 .'city'.*--columns 1"):
        read(tmp_path / "t.parquet")
    with pytest.raises(rk.InputError, match="row 2, column 1 .'p'.*missing"):
        read(tmp_path / "t.parquet", columns="p")


@pytest.mark.parametrize(
    ("name", "module", "extra"),
    [
        ("A.h5", "h5py", "hdf5"),
        ("A.parquet", "pyarrow.parquet", "tables"),
        ("A.svm", "sklearn.datasets", "libsvm"),
    ],
)
def test_a_missing_library_is_named_with_its_extra(name, module, extra, tmp_path, monkeypatch):
    (tmp_path / name).touch()
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(rk.InputError, match=f"needs {module.split('.')[0]}.*'{extra}' extra"):
        read(tmp_path / name)


@pytest.mark.parametrize(
    "suffix", ["npy", "npz", "mat", "h5", "parquet", "mtx", "mtx.gz", "csv", "svm", "dat"]
)
@pytest.mark.parametrize(
    "content", [b"", b"hello\n", bytes(range(256)) * 9], ids=["empty", "text", "binary"]
)
@pytest.mark.filterwarnings("ignore:.*not UTF-8")
def test_a_file_of_another_kind_is_named(suffix, content, tmp_path):
    (tmp_path / f"bad.{suffix}").write_bytes(content)
    with pytest.raises(rk.InputError, match=f"bad.{suffix}"):
        read(tmp_path / f"bad.{suffix}")


@pytest.mark.parametrize("files", [["illc1033.mat"], ["illc1033.mtx.gz", "illc1033_rhs1.mtx.gz"]])
def test_the_command_on_suitesparse_files(files, rebk):
    assert rebk("solve", *(data_file(f"lsq/{name}") for name in files), "-o", "x.npy")[0] == 0
    assert error(np.load("x.npy"), lapack(*read_with_scipy(f"lsq/{files[0]}"))) < 1e-7


def test_the_command_on_cpusmall(rebk):
    path = data_file("regression/cpusmall.txt")
    assert rebk("solve", path, "-o", "x.npy")[0] == 0
    assert error(np.load("x.npy"), lapack(*load_svmlight_file(path))) < 1e-7


def test_the_command_on_abalone(rebk):
    path = data_file("regression/abalone.csv")
    status, _, err = rebk("solve", path, "--target", 9, "-o", "x.npy")
    assert status == 2
    assert "line 1: column 1 holds text ('M')" in err
    assert "--columns 2-8" in err
    status, out, _ = rebk("solve", path, "--target", 9, "--columns", "2-8", "-o", "x.npy", "--json")
    table = np.loadtxt(path, delimiter=",", usecols=range(1, 9))
    assert json.loads(out)["converged"]
    assert error(np.load("x.npy"), lapack(table[:, :-1], table[:, -1])) < 1e-7
