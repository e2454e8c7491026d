"""A network in the formats that other programs read. Each is written a block at a time."""

import itertools
import json
import zipfile
from collections.abc import Callable
from pathlib import Path
from xml.sax.saxutils import escape

import numpy as np
import scipy.sparse as sp

from ooc_precision.graph.images import image_format, write_image
from ooc_precision.graph.network import Network, rows_of
from ooc_precision.graph.tables import TABLE_SUFFIXES, check_size, write_table, xml_safe
from ooc_precision.runtime.arrays import spans
from ooc_precision.runtime.files import PathLike, atomic_path

_NAME_BLOCK = 2**12
_IN_ATTRIBUTES = {'"': "&quot;", "\n": "&#10;", "\r": "&#13;", "\t": "&#9;"}
_GRAPHML_HEAD = """<?xml version="1.0" encoding="UTF-8"?>
<graphml xmlns="http://graphml.graphdrawing.org/xmlns">
<key id="name" for="node" attr.name="name" attr.type="string"/>
"""


def _write_edges(network: Network, path: PathLike) -> None:
    check_size(path, 1 + sum(len(b.source) for b in network.edge_blocks()), len(network.headings))
    write_table(path, network.headings, network.rows())


def names_loadings(path: PathLike) -> bool:
    name = Path(path).name.lower()
    return any(name.endswith(f"loadings{suffix}") for suffix in TABLE_SUFFIXES)


def _write_loadings(network: Network, path: PathLike) -> None:
    table, parts = network.loadings_table(), spans(network.n_variables, _NAME_BLOCK)
    check_size(path, 1 + network.n_variables, len(table))
    blocks = (rows_of([column[part] for column in table.values()]) for part in parts)
    write_table(path, list(table), itertools.chain.from_iterable(blocks))


def _write_npz(network: Network, path: PathLike) -> None:
    with atomic_path(path) as partial:
        with partial.open("wb") as file:
            sp.save_npz(file, network.precision, compressed=False)
        if network.loadings is not None:
            with (
                zipfile.ZipFile(partial, "a") as archive,
                archive.open("loadings.npy", "w", force_zip64=True) as member,
            ):
                np.lib.format.write_array(member, network.loadings)
        if (names := network.names) is None:
            return
        dtype = np.dtype(f"<U{max(1, max(map(len, names)))}")
        header = {"descr": dtype.str, "fortran_order": False, "shape": (len(names),)}
        with (
            zipfile.ZipFile(partial, "a", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
            archive.open("names.npy", "w", force_zip64=True) as member,
        ):
            np.lib.format.write_array_header_1_0(member, header)
            for part in spans(len(names), _NAME_BLOCK):
                member.write(np.array(names[part], dtype).tobytes())


def _write_mtx(network: Network, path: PathLike) -> None:
    matrix = network.precision

    def written(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return (rows >= columns) | (not network.symmetric)

    count = sum(int(written(r, c).sum()) for r, c, _ in network.entry_blocks(matrix))
    with atomic_path(path) as partial, partial.open("w", encoding="ascii", newline="") as file:
        kind = "symmetric" if network.symmetric else "general"
        file.write(f"%%MatrixMarket matrix coordinate real {kind}\n")
        if network.names is not None:
            file.writelines(f"% {k} {json.dumps(x)}\n" for k, x in enumerate(network.names, 1))
        file.write(f"{matrix.shape[0]} {matrix.shape[1]} {count}\n")
        for rows, columns, values in network.entry_blocks(matrix):
            keep = written(rows, columns)
            entries = rows_of((rows[keep] + 1, columns[keep] + 1, values[keep]))
            file.writelines(f"{i} {j} {value!r}\n" for i, j, value in entries)


def _write_graphml(network: Network, path: PathLike) -> None:
    def quoted(label: object) -> str:
        return escape(xml_safe(str(label)), _IN_ATTRIBUTES)

    names = ["weight", *network.headings[2:]]
    keys = ["weight", "rho", "theta", *(f"d{k}" for k in range(3, len(names)))]
    data = "".join(f'<data key="{key}">{{!r}}</data>' for key in keys)
    with atomic_path(path) as partial, partial.open("w", encoding="utf-8", newline="") as file:
        file.write(_GRAPHML_HEAD)
        file.writelines(
            f'<key id="{key}" for="edge" attr.name="{quoted(name)}" attr.type="double"/>\n'
            for key, name in zip(keys, names, strict=True)
        )
        file.write('<graph edgedefault="undirected">\n')
        file.writelines(
            f'<node id="{name}"><data key="name">{name}</data></node>\n'
            for name in map(quoted, network.labels)
        )
        file.writelines(
            f'<edge source="{quoted(a)}" target="{quoted(b)}">'
            f"{data.format(abs(numbers[0]), *numbers)}</edge>\n"
            for a, b, *numbers in network.rows()
        )
        file.write("</graph>\n</graphml>\n")


WRITERS: dict[str, Callable[[Network, PathLike], None]] = {
    **dict.fromkeys(TABLE_SUFFIXES, _write_edges),
    ".graphml": _write_graphml,
    ".npz": _write_npz,
    ".mtx": _write_mtx,
}


def export(network: Network, path: PathLike) -> None:
    if image_format(path):
        write_image(network.geometry, network.degrees(), "degree", path)
    elif network.loadings is not None and names_loadings(path):
        _write_loadings(network, path)
    else:
        WRITERS[Path(path).suffix.lower()](network, path)
