"""MatrixMarket text, plain or gzipped.

SciPy's reader differs between its versions in what it accepts, and allocates whatever a header claims.
"""

from __future__ import annotations

from pathlib import Path

import numpy as np

from ltp_hpc.io.formats.common import ContentError, check_size, damaged, from_triangle
from ltp_hpc.io.formats.numeric_text import open_text, read_rows
from ltp_hpc.linalg.layout import Matrix

_NUMBERS_PER_ENTRY = {"real": 1, "double": 1, "integer": 1, "complex": 2, "pattern": 0}
_MIRROR_SIGNS = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}


def is_matrix_market(start: str) -> bool:
    return start.lstrip().lower().startswith(("%%matrixmarket", "%matrixmarket"))


def read(path: Path) -> Matrix:
    with open_text(path) as lines:
        filled = (words for words in map(str.split, lines) if words)
        match [word.lower() for word in next(filled, [])][1:]:
            case ["matrix", "coordinate" | "array" as storage, field, symmetry] if (
                field in _NUMBERS_PER_ENTRY and symmetry in _MIRROR_SIGNS
            ):
                sign = _MIRROR_SIGNS[symmetry]
            case _:
                raise ContentError("must start like '%%MatrixMarket matrix coordinate real general'")
        sparse = storage == "coordinate"
        sizes = [int(word) for word in next((words for words in filled if words[0][0] != "%"), [])]
        if len(sizes) != 2 + sparse or (sign and sizes[0] != sizes[1]):
            raise damaged(f"its line of sizes does not suit a {symmetry} {storage} matrix")
        height, width = sizes[:2]
        check_size((height, width), sizes[2] if sparse else None)
        count = sizes[2] if sparse else height * (height + sign) // 2 if sign else height * width
        numbers = 2 * sparse + _NUMBERS_PER_ENTRY[field]
        try:
            table = read_rows(path, lines, "%")
        except ValueError as error:
            raise damaged(
                f"its header promises {count} lines of {numbers} numbers, but {error!s:.80}"
            ) from error
    if table.size != count * numbers or (sparse and len(table) != count):
        found = f"{len(table)} lines of {table.shape[1]}"
        raise damaged(f"its header promises {count} lines of {numbers} numbers, but it has {found}")
    table = table.reshape(count, numbers)
    values = np.ones(count) if field == "pattern" else table[:, 2 * sparse]
    if field == "complex":
        values = np.ascontiguousarray(table[:, -2:]).view(complex)[:, 0]
    if sparse:
        indices = table[:, :2].T - 1
        if not ((indices == np.floor(indices)) & (indices >= 0) & (indices < [[height], [width]])).all():
            raise ContentError(f"has an index outside its {height} × {width}: rows and columns count from 1")
        rows, columns = indices.astype(np.int64)
        return from_triangle((height, width), rows, columns, values, sign)
    if not sign:
        return values.reshape(width, height).T
    columns, rows = np.triu_indices(height, int(sign < 0))
    return from_triangle((height, width), rows, columns, values, sign).toarray()
