"""Open HDF5 data sets and groups, with their links followed. NetCDF-4 is HDF5 too."""

import os
from collections import Counter, deque
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from rebk_dask.errors import InputError, require
from rebk_dask.numeric import Array
from rebk_dask.readers.arrays.groups import main_matrix, tree_variables
from rebk_dask.readers.arrays.packing import CF_ATTRIBUTES, default_fill, text_of
from rebk_dask.readers.arrays.stored import LINKING, Stored, number_type
from rebk_dask.readers.arrays.variables import Variable, check_depth, open_variables, reading
from rebk_dask.readers.common.context import Context, Opened

_MOST_NAMES = 64  # for one group; links among groups can multiply its paths without bound
_MOST_NESTING = 16  # of virtual data sets, which may refer to each other
_ONLY_A_DIMENSION = "This is a netCDF dimension but not a netCDF variable"
_RENAMED = "_nc4_non_coord_"  # NetCDF's prefix for a variable that has a dimension's name
_NOT_NUMBERS = "char", "cell", "string", "function_handle"
Length = Callable[[Any], int]


def _h5py() -> Any:
    return require("h5py", "hdf5", "Reading HDF5")


def file_name(node: Any) -> str:
    if not node.id.valid:
        raise InputError("The HDF5 file has been closed. Keep it open, or pass its path.")
    return node.file.filename


def _holds_numbers(dataset: Any) -> bool:
    attrs = dataset.attrs
    if text_of(attrs.get("MATLAB_class")) in _NOT_NUMBERS or "MATLAB_empty" in attrs:
        return False
    return bool(dataset.shape) and number_type(dataset.dtype) is not None


def walk(root: Any, source: Any) -> dict[str, Any]:
    """Every node by each of its paths. A link that leads nowhere is an unreadable variable."""
    h5py = _h5py()
    nodes, visits = {"": root}, Counter([root])
    waiting = deque([("", root, {root})])
    while waiting:
        prefix, group, above = waiting.popleft()
        for leaf in group:
            path, link = (
                prefix + text_of(leaf).removeprefix(_RENAMED),
                group.get(leaf, getlink=True),
            )
            external = isinstance(link, h5py.ExternalLink)
            try:
                # Through a file object, HDF5 would look for the other file's path in this one.
                node = None if external and group.file.driver == "fileobj" else group[leaf]
            except (KeyError, OSError, RuntimeError):
                if isinstance(link, h5py.HardLink):
                    raise
                node = None
            if node is None:
                target = f"{link.path} in {link.filename}" if external else link.path
                node = Variable.unreadable(
                    f"/{path} in {source} is a link to {target}, which cannot be opened."
                )
            elif isinstance(node, h5py.Datatype) or _is_dimension(node):
                continue
            elif isinstance(node, h5py.Group):
                visits[node] += 1
                if visits[node] == 1:  # by its shortest path
                    check_depth(source, path)
                if node not in above and visits[node] <= _MOST_NAMES:
                    waiting.append((f"{path}/", node, {*above, node}))
            nodes[path] = node
    return nodes


def _is_dimension(node: Any) -> bool:
    return text_of(node.attrs.get("NAME")).startswith(_ONLY_A_DIMENSION)


def _is_netcdf(dataset: Any) -> bool:
    marks = {"_NCProperties", "_nc3_strict", "_Netcdf4Dimid", "_Netcdf4Coordinates"}
    if not marks.isdisjoint([*dataset.attrs, *dataset.file.attrs]):
        return True
    fill = default_fill(dataset.dtype)  # older writers leave no other trace
    return fill is not None and "DIMENSION_LIST" in dataset.attrs and dataset.fillvalue == fill


def _length(scale: Any) -> int:
    """In NetCDF an unlimited dimension is as long as the longest variable along it."""
    file, users = scale.file, scale.attrs.get("REFERENCE_LIST", ())
    lengths = [file[user].shape[axis] for user, axis in users]
    return max([0 if _is_dimension(scale) else len(scale), *lengths])


def _padded(dataset: Any, shape: tuple[int, ...], region: tuple[slice, ...]) -> Array:
    sizes = [len(range(length)[part]) for part, length in zip(region, shape, strict=True)]
    values, written = np.full(sizes, dataset.fillvalue, dataset.dtype), dataset[region]
    values[tuple(map(slice, written.shape))] = written
    return values


def _described(dataset: Any, source: Any, length: Length = _length) -> Stored:
    attrs = {key: dataset.attrs[key] for key in (*CF_ATTRIBUTES, *LINKING) if key in dataset.attrs}
    name, shape, netcdf = f"{dataset.name} in {source}", dataset.shape or (), _is_netcdf(dataset)
    read, scales = dataset.__getitem__, []
    if netcdf and dataset.is_scale and len(shape) == 1:
        scales = [dataset]
    elif netcdf and all(len(axis) for axis in dataset.dims):
        scales = [axis[0] for axis in dataset.dims]
    if scales:
        axes = zip(shape, dataset.maxshape, scales, strict=True)
        shape = tuple(size if most else max(size, length(scale)) for size, most, scale in axes)
        read = read if shape == dataset.shape else partial(_padded, dataset, shape)
    dims = tuple(scale.name.rpartition("/")[2] for scale in scales)
    return Stored(name, "HDF5", shape, dataset.dtype, read, attrs, netcdf, dataset.chunks, dims)


def stored_dataset(dataset: Any, source: Any) -> Stored:
    with reading(source, "HDF5"):
        _require_sources(dataset, f"{dataset.name} in {source}")
        return _described(dataset, source)


def _require_sources(dataset: Any, name: str, depth: int = 0) -> None:
    """HDF5 reads the fill value, without a word, in place of a virtual data set's lost source."""
    for part in dataset.virtual_sources() if dataset.is_virtual else ():
        if "%b" in part.file_name + part.dset_name:  # a series, which ends where its files do
            continue
        file_name, path = (text.replace("%%", "%") for text in (part.file_name, part.dset_name))
        lost = InputError(
            f"{name} is a virtual data set, and its source {path!r} in {file_name} is missing, "
            "too small or cannot be opened."
        )
        file = dataset.file if file_name == "." else _source_file(dataset, file_name)
        if file is None:
            raise lost
        try:
            found = file.get(path)
            if (
                depth > _MOST_NESTING
                or not hasattr(found, "is_virtual")
                or not _covers(found, part)
            ):
                raise lost
            _require_sources(found, name, depth + 1)
        finally:
            if file_name != ".":
                file.close()


def _source_file(dataset: Any, name: str) -> Any:
    """The first that opens, of the places where HDF5 looks."""
    if dataset.file.driver == "fileobj":
        return None
    parent = dataset.file.filename
    home = os.path.dirname(os.path.abspath(parent))
    given = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", home).split(os.pathsep)
    folders = *filter(None, given), home, "", os.path.dirname(os.path.realpath(parent))
    first, name = ([name], os.path.basename(name)) if os.path.isabs(name) else ([], name)
    for path in (*first, *(os.path.join(folder, name) for folder in folders)):
        try:
            swmr = dataset.file.swmr_mode and dataset.file.mode == "r"
            return _h5py().File(path, dataset.file.mode, swmr=swmr)
        except OSError:
            continue
    return None


def _covers(source: Any, part: Any) -> bool:
    spaces = _h5py().h5s
    for space in (part.src_space, part.vspace):
        regular = space.get_select_type() == spaces.SEL_HYPERSLABS and space.is_regular_hyperslab()
        if regular and any(spaces.UNLIMITED in sizes for sizes in space.get_regular_hyperslab()):
            return True  # the virtual data set grows with its source
    if part.src_space.get_select_type() != spaces.SEL_HYPERSLABS:
        return source.size >= part.vspace.get_select_npoints()
    last = part.src_space.get_select_bounds()[1]
    return len(last) == source.ndim and all(np.less(last, source.shape))


def dataset_variable(
    dataset: Any, source: Any, transpose: bool = False, length: Length = _length
) -> Variable | None:
    if not _holds_numbers(dataset):
        return None
    variable = _described(dataset, source, length).variable()
    return replace(
        variable,
        shape=variable.shape[:: -1 if transpose else 1],
        open=lambda context: stored_dataset(dataset, source).open(context, transpose),
        same_as=dataset.id,
        aside=dataset.is_scale,
    )


def open_group(group: Any, source: Any, context: Context) -> Opened:
    with reading(source, "HDF5"):
        nodes = walk(group, source)
        variables = tree_variables(
            source,
            nodes,
            partial(dataset_variable, source=source, length=cache(_length)),
            partial(stored_dataset, source=source),
        )
        main = main_matrix(source, nodes)
    return open_variables(source, variables, context, main)
