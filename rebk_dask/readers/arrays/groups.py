"""The matrices in a tree of HDF5 or Zarr groups, where one group may be one sparse matrix."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from rebk_dask.errors import InputError
from rebk_dask.matrix.stream import Sink, Stream
from rebk_dask.numeric import storage_dtype
from rebk_dask.readers.arrays.long_vectors import Flattened
from rebk_dask.readers.arrays.packing import text_of
from rebk_dask.readers.arrays.stored import Stored, without_coordinates
from rebk_dask.readers.arrays.variables import Variable
from rebk_dask.readers.common.compressed import entry_lines, mismatch
from rebk_dask.readers.common.context import Context

_COMPRESSED = "data", "indices", "indptr"
Opener = Callable[[Any], Stored]


def stream_compressed(
    name: str, shape: tuple[int, int], by_columns: bool, starts: Any, indices: Any, data: Any
) -> Stream:
    """Compressed rows or columns. The three arrays are read a slice at a time."""
    whole, length = starts.dtype.kind in "iu" and indices.dtype.kind in "iu", shape[by_columns]
    fits = whole and starts.shape == (length + 1,)
    # Writers may keep spare room after the last entry, as SciPy and MATLAB allow.
    count = int(starts[length : length + 1][0]) if fits else -1
    if not 0 <= count <= min(data.shape[0], indices.shape[0]):
        raise mismatch(name)

    def feed(sink: Sink, budget: int) -> None:
        step = max(1024, min(budget // 200, 2**21))
        for entries, lines in entry_lines(name, starts.__getitem__, length, count, step):
            places = lines, indices[entries].astype(np.int64)
            values = data[entries].astype(storage_dtype(data.dtype), copy=False)
            try:
                piece = sparse.coo_array((values, places[:: -1 if by_columns else 1]), shape=shape)
            except ValueError as error:
                raise InputError(f"{name} is damaged: {error}") from None
            sink(0, 0, piece)

    return Stream(shape, data.dtype, feed, count)


def _sparse(name: str, attrs: Any, members: Mapping[str, Any], stored: Opener) -> Variable:
    """The layouts of AnnData, h5sparse and 10x Genomics."""
    sizes = attrs.get("shape", attrs.get("h5sparse_shape"))
    sizes = np.ravel(members["shape"][...] if sizes is None and "shape" in members else sizes)
    if sizes.shape != (2,) or sizes.dtype.kind not in "iu":
        return Variable.unreadable(f"The sparse matrix {name} does not give its shape.")
    shape = int(sizes[0]), int(sizes[1])
    said = [text_of(attrs.get(key))[:3] for key in ("encoding-type", "h5sparse_format", "format")]
    layouts = {word for word in said if word} or {
        layout
        for layout, lines in zip(("csr", "csc"), shape, strict=True)
        if members["indptr"].shape == (lines + 1,) and (layout, "barcodes" in members) != ("csr", 1)
    }
    if layouts not in ({"csr"}, {"csc"}):
        return Variable.unreadable(
            f"The sparse matrix {name} does not say whether its rows or columns are compressed. "
            "Give it the attribute encoding-type: csr_matrix or csc_matrix."
        )

    def open_(context: Context) -> Stream:
        data, indices, indptr = (stored(members[part]) for part in _COMPRESSED)
        indices, indptr = (replace(part, attrs={}, netcdf=False) for part in (indices, indptr))
        return stream_compressed(name, shape, "csc" in layouts, indptr, indices, data)

    return Variable(shape, open_)


def _nullable(values: Stored, mask: Stored, context: Context) -> Stream:
    return Flattened.of(np.where(mask.whole(), np.nan, values.whole()))


def tree_variables(
    source: Any,
    nodes: Mapping[str, Any],
    variable: Callable[[Any], Variable | None],
    stored: Opener,
) -> dict[str, Variable]:
    """``nodes`` has every group and array by its path, and the root under the empty one."""
    members: dict[str, dict[str, Any]] = {}
    for path, node in nodes.items():
        parent, _, leaf = path.rpartition("/")
        if isinstance(node, Variable) or hasattr(node, "dtype"):
            members.setdefault(parent, {})[leaf] = node
    found: dict[str, Variable] = {}
    for path, parts in members.items():
        attrs, name, whole = nodes[path].attrs, f"/{path} in {source}", None
        encoding = text_of(attrs.get("encoding-type"))
        present = {leaf: part for leaf, part in parts.items() if not isinstance(part, Variable)}
        if present.keys() >= set(_COMPRESSED):
            whole = _sparse(name, attrs, present, stored)
        elif encoding[:3] in ("csr", "csc") or "h5sparse_format" in attrs:
            whole = Variable.unreadable(f"The sparse matrix {name} lacks data, indices or indptr.")
        elif encoding in ("nullable-integer", "nullable-boolean") and {"values", "mask"} <= {
            *present
        }:
            values, mask = stored(parts["values"]), stored(parts["mask"])
            whole = Variable(values.shape, partial(_nullable, values, mask))
        if whole is not None:
            found[path] = replace(whole, same_as=getattr(nodes[path], "id", None))
        for leaf, part in parts.items():
            if (one := part if isinstance(part, Variable) else variable(part)) is not None:
                aside = one.aside or encoding == "categorical"
                aside |= whole is not None and leaf in (*_COMPRESSED, "shape", "values", "mask")
                found[f"{path}/{leaf}".lstrip("/")] = replace(one, aside=aside)
    return without_coordinates(sorted(found.items()))


def main_matrix(source: Any, nodes: Mapping[str, Any]) -> str | None:
    """In AnnData the matrix is X by definition, and all else annotates it."""
    declared = text_of(nodes[""].attrs.get("encoding-type")) == "anndata"
    annotated = {"obs", "var"} <= nodes.keys() or "obsm" in nodes
    return "X" if declared or annotated or str(source).lower().endswith(".h5ad") else None
