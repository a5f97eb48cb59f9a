"""Writing a small model as code."""

from __future__ import annotations

import re
from pathlib import Path

from ltp_hpc.errors import InputError
from ltp_hpc.export.c_code import c_files, identifier
from ltp_hpc.export.fmu import write_fmu
from ltp_hpc.export.modal import ModalForm, modal_form
from ltp_hpc.io.atomic import atomic_path
from ltp_hpc.linalg.parallel import on_root
from ltp_hpc.systems.system import LTPSystem

_MARK = b"written by ltp_hpc"


def is_code_path(path: str | Path) -> bool:
    return Path(path).suffix.lower() in (".c", ".fmu")


def header_of(path: str | Path) -> Path:
    """The header that goes with a C file. It refuses to take the place of someone else's."""
    header = Path(path).with_name(re.sub(r"[^\w .+-]", "_", Path(path).stem, flags=re.ASCII) + ".h")
    if header.is_file() and _MARK not in header.read_bytes()[:200]:
        raise InputError(f"cannot write {path}: its header would replace {header}, so choose another name")
    return header


def _write(path: Path, form: ModalForm) -> None:
    name = identifier(path.stem)
    with atomic_path(path) as temporary:
        if path.suffix.lower() == ".fmu":
            return write_fmu(temporary, form, name)
        declarations, source = c_files(form, name, (header := header_of(path)).name)
        temporary.write_text(source, "utf-8")
        with atomic_path(header) as beside:
            beside.write_text(declarations, "utf-8")


def save_code(system: LTPSystem, path: str | Path) -> None:
    """Write FILE.fmu, or FILE.c and FILE.h. Collective."""
    on_root(system.comm, _write, Path(path), modal_form(system))
