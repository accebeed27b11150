"""MATLAB files of version 7.3, which are HDF5 files, and the plain datasets of any other HDF5 file."""

from __future__ import annotations

from functools import partial

import h5py
import numpy as np

from qlbig.errors import InputError
from qlbig.io.hdf5 import is_stored, member, members, read_array, read_attribute, read_dataset
from qlbig.io.matrices.assemble import from_columns, require_shape
from qlbig.io.matrices.variables import MAX_NESTING, Contents, Stored, Variable, join_complex

NUMERIC_CLASSES = {"double": "float64", "single": "float32", "logical": "bool"} | {
    f"{sign}int{bits}": f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
OTHER_CLASSES = {"char": "text", "cell": "cell array", "struct": "struct"}
# Where MATLAB keeps the insides of cell arrays and objects.
INTERNAL_GROUPS = ("#refs#", "#subsystem#")


def read_hdf5(file: h5py.File, *, matlab: bool) -> Contents:
    contents = Contents("MATLAB v7.3" if matlab else "HDF5")
    _add_group(contents, file, "", ())
    return contents


def _add_group(contents: Contents, group: h5py.Group, prefix: str, parents: tuple[h5py.Group, ...]) -> None:
    parents = (*parents, group)
    for key in members(group):
        name = prefix + key
        if key in INTERNAL_GROUPS and len(parents) == 1:
            continue
        if not is_stored(group, key):
            contents.add(Variable(name, (), "a link, which is not followed"))
            continue
        node = member(group, key)
        class_name = _class_name(node)
        if isinstance(node, h5py.Dataset):
            _add_dataset(contents, name, node, class_name)
        elif not isinstance(node, h5py.Group):
            contents.add(Variable(name, (), "type"))
        elif "MATLAB_sparse" in node.attrs:
            _add_sparse(contents, name, node, class_name)
        elif "OCTAVE_NEW_FORMAT" in node.attrs:
            # Its arrays are transposed, and nothing on a dataset says so.
            raise InputError("is in Octave's own HDF5 layout; save it with `save -v7`")
        elif class_name in ("", "struct") and len(parents) <= MAX_NESTING and node not in parents and members(node):
            _add_group(contents, node, name + ("/" if contents.format == "HDF5" else "."), parents)
        else:
            contents.add(Variable(name, (), OTHER_CLASSES.get(class_name, "group")))


def _class_name(node: h5py.HLObject) -> str:
    class_name = str(read_attribute(node, "MATLAB_class", ""))
    if class_name or "MATLAB_class" not in node.attrs or not isinstance(node, h5py.Dataset):
        return class_name
    # A script wrote the class as a text of varying length, so the stored type has to tell.
    return "char" if node.dtype == np.uint16 else "double"


def _add_dataset(contents: Contents, name: str, dataset: h5py.Dataset, class_name: str) -> None:
    # MATLAB stores columns first, so HDF5 sees the transpose.
    transposed = bool(class_name) or contents.format != "HDF5"
    shape = (dataset.shape or ())[:: -1 if transposed else 1]
    dtype = _number_type(dataset)
    if dtype is None or (class_name and class_name not in NUMERIC_CLASSES):
        contents.add(Variable(name, shape, OTHER_CLASSES.get(class_name, "object")))
    elif transposed and not class_name:
        raise InputError(f"is a damaged MATLAB file: {name!r} has no class; save it again")
    elif np.any(read_attribute(dataset, "MATLAB_empty", 0)):
        # The data of an empty array is its size.
        shape = tuple(int(length) for length in read_dataset(dataset).ravel()[:64])
        if 0 not in shape:
            raise InputError(f"is a damaged MATLAB file: {name!r} is marked empty but is not; save it again")
        contents.add_dense(name, shape, NUMERIC_CLASSES.get(class_name, dtype), partial(_empty, shape))
    else:
        contents.add_dense(
            name, shape, "bool" if class_name == "logical" else dtype, partial(_dense, dataset, transposed)
        )


def _add_sparse(contents: Contents, name: str, group: h5py.Group, class_name: str) -> None:
    rows, pointers = read_attribute(group, "MATLAB_sparse"), member(group, "jc")
    # An all-zero matrix has only its column pointers.
    data = member(group, "data") if {"data", "ir"} & set(members(group)) else None
    dtype = "float64" if data is None else _number_type(data)
    if np.size(rows) != 1 or dtype is None or _number_type(pointers) is None:
        raise InputError(f"is a damaged MATLAB file: the sparse matrix {name!r} lacks a part; save it again")
    shape = (int(np.ravel(rows)[0]), int(pointers.size) - 1)

    def load() -> Stored:
        values = np.empty(0) if data is None else _dense(data, False).ravel()
        indices = np.empty(0, int) if data is None else read_array(group, "ir").ravel()
        return from_columns(shape, read_dataset(pointers).ravel(), indices, values)

    entries = 0 if data is None else int(data.size)
    contents.add(Variable(name, shape, "sparse", "bool" if class_name == "logical" else dtype, entries), load)


def _number_type(node: h5py.HLObject) -> str | None:
    if not isinstance(node, h5py.Dataset) or node.shape is None:
        return None
    dtype = node.dtype
    if dtype.names == ("real", "imag") and all(dtype[part].kind in "iuf" for part in dtype.names):
        return np.result_type(dtype["real"], np.complex64).name
    return dtype.name if dtype.kind in "biufc" else None


def _dense(dataset: h5py.Dataset, transposed: bool) -> np.ndarray:
    values = read_dataset(dataset)
    if values.dtype.names:
        values = join_complex(values["real"], values["imag"])
    return values.T if transposed else values


def _empty(shape: tuple[int, ...]) -> np.ndarray:
    require_shape(shape, 0)
    return np.zeros(shape)
