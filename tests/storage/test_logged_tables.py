"""Tables whose folders keep the files of deleted rows."""

import json

import numpy as np
import pyarrow as pa
import pytest

import rebk_dask as rk
from tests.helpers import assert_solves, lapack, make_system
from tests.remote.website import Website
from tests.storage.formats import frame, upload

deltalake = pytest.importorskip("deltalake")
A, b = make_system(90, 3)
COLUMNS = ["c0", "c1", "c2"]


def rows(part, shift=0):
    sites = np.array(["a b", "é/", "7"])[np.arange(90)[part] % 3]
    return pa.Table.from_pandas(frame(A[part], b[part] + shift).assign(site=sites))


@pytest.fixture(params=[None, ["site"]], ids=["plain", "partitioned"])
def table(request, tmp_path):
    """It has been overwritten, checkpointed, added to and deleted from, and holds A and b."""
    path = tmp_path / "table"

    def add(data, mode):
        deltalake.write_deltalake(path, data, mode=mode, partition_by=request.param)

    add(rows(slice(0, 90), shift=5), "error")
    add(rows(slice(0, 40)), "overwrite")
    deltalake.DeltaTable(path).create_checkpoint()
    add(pa.concat_tables([rows(slice(40, 90)), rows(slice(0, 9), shift=1000)]), "append")
    deltalake.DeltaTable(path).delete("y > 500")
    return path


def solve(source, **keywords):
    return rk.solve(source, target="y", columns=COLUMNS, **keywords)


def test_only_the_live_rows_are_read(table, client, tmp_path):
    assert_solves(solve(table), A, b)
    assert_solves(solve(table, client=client), A, b)
    with Website(tmp_path, listings=True) as site:
        assert_solves(solve(site.link("table")), A, b)
    fit = rk.regress(table, "y", columns=COLUMNS, intercept=False)
    np.testing.assert_allclose(fit.coefficients, lapack(A, b))
    assert rk.prepare(table, tmp_path / "store", columns=COLUMNS).shape == A.shape


@pytest.mark.s3
def test_in_a_bucket(table, bucket, s3):
    url = upload(table, bucket, s3)
    assert_solves(solve(url, storage_options=s3), A, b)
    with pytest.raises(rk.InputError, match="Delta Lake"):
        solve(f"{url}/**/*.parquet", storage_options=s3)


def test_a_glob_or_a_partition_is_refused(table):
    for source in (table / "**/*.parquet", table.parent, *table.glob("site=*")):
        with pytest.raises(rk.InputError, match="Delta Lake"):
            solve(source)


def test_deletion_vectors_are_refused_only_where_they_are_used(tmp_path):
    enabled = {"delta.enableDeletionVectors": "true"}
    deltalake.write_deltalake(tmp_path, rows(slice(None)), configuration=enabled)
    assert_solves(solve(tmp_path), A, b)
    first, second = (tmp_path / f"_delta_log/{version:020d}.json" for version in (0, 1))
    actions = map(json.loads, first.read_text().splitlines())
    file = next(action["add"] for action in actions if "add" in action)
    mask = {"storageType": "u", "pathOrInlineDv": "a" * 20, "sizeInBytes": 34, "cardinality": 1}
    removed = {"remove": {"path": file["path"], "dataChange": True}}
    second.write_text(
        f"{json.dumps(removed)}\n{json.dumps({'add': file | {'deletionVector': mask}})}"
    )
    with pytest.raises(rk.InputError, match="deletion vectors"):
        solve(tmp_path)


@pytest.mark.parametrize(
    ("kind", "mark"), [("Iceberg", "metadata/00001-a.metadata.json"), ("Hudi", ".hoodie/x.commit")]
)
@pytest.mark.parametrize("way", ["", "data", "data/*.parquet", "**/*.parquet"])
def test_iceberg_and_hudi_are_refused(kind, mark, way, tmp_path):
    for folder in (tmp_path / "data", (tmp_path / mark).parent):
        folder.mkdir()
    (tmp_path / mark).write_text("{}")
    frame(A, b).to_parquet(tmp_path / "data/0.parquet")
    with pytest.raises(rk.InputError, match=kind):
        solve(tmp_path / way)
