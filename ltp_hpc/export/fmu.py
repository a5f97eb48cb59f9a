"""An FMI 2.0 co-simulation FMU, made from the C of a model."""

from __future__ import annotations

import hashlib
import math
import os
import shlex
import subprocess
import sys
import tempfile
import uuid
import zipfile
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

from ltp_hpc import __version__
from ltp_hpc.export.c_code import c_files, filled
from ltp_hpc.export.modal import ModalForm
from ltp_hpc.progress import warn
from ltp_hpc.text import distinct_names, printable

_PLATFORMS = {"linux": ("linux64", ".so"), "darwin": ("darwin64", ".dylib")}
_SOURCES = "model.c", "fmi2.c"
_STEPS_A_PERIOD = 200


def _description(form: ModalForm, name: str, guid: str) -> bytes:
    root = Element("fmiModelDescription", fmiVersion="2.0", modelName=name, guid=guid)
    root.attrib |= {"generationTool": f"ltp_hpc {__version__}", "variableNamingConvention": "flat"}
    abilities = dict.fromkeys(("canHandleVariableCommunicationStepSize", "canGetAndSetFMUstate"), "true")
    sources = SubElement(SubElement(root, "CoSimulation", abilities, modelIdentifier=name), "SourceFiles")
    for file in _SOURCES:
        SubElement(sources, "File", name=file)
    if form.omega:
        period = 2 * math.pi / form.omega
        SubElement(
            root,
            "DefaultExperiment",
            startTime="0",
            stopTime=f"{4 * period:.12g}",
            stepSize=f"{period / _STEPS_A_PERIOD:.12g}",
        )
    inputs, outputs = len(form.input_names), len(form.output_names)
    own = ["time", "speed", "initial_temperature"]  # importers add a column `time`
    names = distinct_names(
        [*own, *(printable(x).strip() or "_" for x in form.input_names + form.output_names)]
    )[len(own) :]
    variables = SubElement(root, "ModelVariables")

    def add(name: str, reference: int, causality: str, start: float | None = None, **more: str) -> None:
        variable = SubElement(
            variables, "ScalarVariable", more, name=name, valueReference=str(reference), causality=causality
        )
        SubElement(variable, "Real", {} if start is None else {"start": repr(start)})

    for j, text in enumerate(names):
        add(text, j, "input" if j < inputs else "output", 0.0 if j < inputs else None)
    if form.takes_speed:
        add(
            own[1],
            inputs + outputs,
            "input",
            1.0,
            description=f"A multiple of {form.omega / 2 / math.pi:.9g} cycles per unit of time",
        )
    if form.warming is not None:
        add(own[2], inputs + outputs + 1, "parameter", form.initial, variability="fixed")
    structure = SubElement(root, "ModelStructure")
    now, at_start = SubElement(structure, "Outputs"), SubElement(structure, "InitialUnknowns")
    for j, direct in enumerate(form.D.coefficients[:, :, :-1].any(axis=0)):
        index = str(inputs + j + 1)
        SubElement(
            now, "Unknown", index=index, dependencies=" ".join(str(i + 1) for i in direct.nonzero()[0])
        )
        SubElement(at_start, "Unknown", index=index)
    ElementTree.indent(root)
    return ElementTree.tostring(root, "UTF-8", xml_declaration=True)


def _binary(sources: dict[str, str]) -> bytes | None:
    """The shared library, by the compiler in CC or else `cc`. Without one, the FMU has only its sources."""
    with tempfile.TemporaryDirectory() as folder:
        for name, text in sources.items():
            Path(folder, name).write_text(text, "utf-8")
        try:
            flags = [
                "-std=c99",
                "-O2",
                "-shared",
                "-fPIC",
                "-fvisibility=hidden",
                "-o",
                "library",
                *_SOURCES,
                "-lm",
            ]
            done = subprocess.run(
                [*shlex.split(os.environ.get("CC") or "cc"), *flags], cwd=folder, capture_output=True
            )
            if done.returncode == 0:
                return Path(folder, "library").read_bytes()
            reason = f"the C compiler failed ({done.stderr.decode(errors='replace').strip()[-200:]})"
        except (OSError, ValueError):
            reason = "there is no C compiler: install one, or name it in CC"
    warn(f"the FMU has sources and no binary, as {reason}")
    return None


def write_fmu(path: Path, form: ModalForm, name: str) -> None:
    header, source = c_files(form, name, "model.h")
    guid = f"{{{uuid.UUID(bytes=hashlib.sha256((header + source).encode()).digest()[:16])}}}"
    limits = {
        "slowest": repr(form.speeds[0] * (1 - 1e-9)),
        "fastest": repr(min(form.speeds[1] * (1 + 1e-9), 1e300)),
    }
    wrapper = filled(
        "fmi2.c.in",
        name=name,
        NAME=name.upper(),
        header="model.h",
        guid=guid,
        omega=repr(form.omega),
        **limits,
    )
    sources = {"model.h": header, "model.c": source, "fmi2.c": wrapper}
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("modelDescription.xml", _description(form, name, guid))
        for file, text in sources.items():
            archive.writestr(f"sources/{file}", text)
        if sys.platform in _PLATFORMS and (library := _binary(sources)):
            platform, suffix = _PLATFORMS[sys.platform]
            archive.writestr(f"binaries/{platform}/{name}{suffix}", library)
