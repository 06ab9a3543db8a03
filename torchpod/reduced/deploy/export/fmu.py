"""A stepper as a unit of FMI 2.0: a zip of its description, its C with `fmi2.c`, and a binary for this machine."""

import dataclasses
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import uuid
import xml.etree.ElementTree as ET
import zipfile
from importlib import resources
from pathlib import Path

from ....errors import warn
from ....files.atomic import replacing
from ....kernels.pointers import Floats
from ....version import __version__
from ...solving.checks import least_size
from ..stepping import methods
from ..stepping.methods import Method
from ..stepping.plant import Plant
from . import c_source

_NO_XML = re.compile(
    "[\x00-\x1f\ud800-\udfff\ufffe\uffff]"
)  # nor tabs and line breaks, which a name would lose
_PLATFORMS = {"win32": ("win", ".dll"), "darwin": ("darwin", ".dylib")}
_CAPABILITIES = dict.fromkeys(
    ("canNotUseMemoryManagementFunctions", "canGetAndSetFMUstate", "canSerializeFMUstate"), "true"
)


def write(path: Path, plant: Plant, start: Floats, dt: float, step: Method, any_step: Method) -> None:
    _check_names(plant)
    name, rates = c_source.identifier(path), methods.rates(plant)
    functions = {
        "step": methods.step(plant, step, dt),
        "any_step": methods.step(plant, any_step, None),
        "rates": dataclasses.replace(rates, results=rates.results[::2]),
    }
    header, model = c_source.texts("unit", "unit.h", plant, start, dt, functions)
    # Several units may be linked into one program, so each has its own names.
    own = "".join(
        f"#define unit_{x} {name}_unit_{x}\n" for x in ("reset", "step", "input_names", "output_names")
    )
    first_inputs = c_source.array("first_inputs", [plant.mu[n] for n in plant.inputs])
    guid = f"{{{uuid.uuid5(uuid.NAMESPACE_OID, header + model + first_inputs)}}}"
    facts = {"GUID": f'"{guid}"', "MODES": plant.modes, "KEEPS_TIME": int(plant.keeps_time)}
    facts |= {"HAS_EXCHANGE": int(not plant.kept_lifts), "NOMINAL": _nominal(plant)}
    parts = [own, model.replace('#include "unit.h"\n', header, 1)]
    parts += ["".join(f"#define {key} {value}\n" for key, value in facts.items()), first_inputs]
    source = "\n".join([*parts, resources.files(__package__).joinpath("fmi2.c").read_text(encoding="utf-8")])
    with replacing(path) as temporary, zipfile.ZipFile(temporary, "w", zipfile.ZIP_DEFLATED) as unit:
        unit.writestr("modelDescription.xml", _description(name, guid, plant, start, dt))
        unit.writestr(f"sources/{name}.c", source)
        binary = _compiled(source)
        if isinstance(binary, bytes):
            system, suffix = _PLATFORMS.get(sys.platform, ("linux", ".so"))
            unit.writestr(f"binaries/{system}{64 if sys.maxsize > 2**32 else 32}/{name}{suffix}", binary)
    if isinstance(binary, str):
        warn(
            f"{path} has its sources but no binary, since {binary}. Install gcc or clang, or name a compiler in "
            "the variable CC, and export again. Or let the importing tool build it, as `fmpy compile` does."
        )
    if plant.kept_lifts:
        warn(
            f"{path} is for co-simulation only. With an input in a capacity and a wall value that moves, model "
            "exchange would need the inputs' derivatives. For that, give the capacity's parameters in mu."
        )


def _nominal(plant: Plant) -> str:
    return c_source.number(least_size(plant.equations.structure) or 1.0)


def _check_names(plant: Plant) -> None:
    for name in plant.outputs:
        if name in plant.inputs:
            raise ValueError(
                f"{name!r} names an input and an output, but an FMU needs distinct names. Rename one."
            )
        if not name or _NO_XML.search(name):
            raise ValueError(
                f"The output {name!r} has a name that an FMU's XML cannot hold. Give it a plain one."
            )


def _description(name: str, guid: str, plant: Plant, start: Floats, dt: float) -> bytes:
    root = ET.Element("fmiModelDescription", fmiVersion="2.0", modelName=name, guid=guid)
    root.attrib |= {"generationTool": f"torchpod {__version__}", "numberOfEventIndicators": "0"}
    kinds = {
        "ModelExchange": {"completedIntegratorStepNotNeeded": "true"},
        "CoSimulation": {"canHandleVariableCommunicationStepSize": "true"},
    }
    for kind, own in list(kinds.items())[bool(plant.kept_lifts) :]:
        element = ET.SubElement(root, kind, _CAPABILITIES | own, modelIdentifier=name)
        ET.SubElement(ET.SubElement(element, "SourceFiles"), "File", name=f"{name}.c")
    categories = ET.SubElement(root, "LogCategories")
    for category in ("logStatusWarning", "logStatusError"):
        ET.SubElement(categories, "Category", name=category)
    runs = plant.equations.structure.runs
    first = float(start[-1]) if plant.keeps_time else 0.0
    span = {
        "startTime": first,
        "stopTime": first + dt * max(1, round(min(runs.duration / dt, 1e6))),
        "stepSize": dt,
    }
    ET.SubElement(root, "DefaultExperiment", {key: repr(float(value)) for key, value in span.items()})
    variables = ET.SubElement(root, "ModelVariables")

    def add(label: str, facts: dict[str, str], **real: str) -> str:
        """It gives the variable's index, which counts from 1."""
        reference = str(len(variables))
        ET.SubElement(
            ET.SubElement(variables, "ScalarVariable", facts, name=label, valueReference=reference),
            "Real",
            real,
        )
        return str(len(variables))

    inputs = {
        n: add(n, {"causality": "input", "description": f"Built for {a:g} to {b:g}"}, start=repr(plant.mu[n]))
        for n, a, b in zip(plant.inputs, *plant.ranges, strict=True)
    }
    outputs = [add(n, {"causality": "output"}) for n in plant.outputs]
    stem = "state"
    while any(stem + "[" in n for n in plant.outputs):
        stem += "_"
    labels, nominal = [f"{stem}[{k + 1}]" for k in range(plant.modes)], _nominal(plant)
    states = [
        add(label, {"initial": "exact"}, start=repr(float(x)), nominal=nominal)
        for label, x in zip(labels, start, strict=False)
    ]
    rates = [add(f"der({label})", {}, derivative=index) for label, index in zip(labels, states, strict=True)]
    # Only a wall value acts on an output at once. Without this an importer sees an algebraic loop in any feedback.
    direct = [index for n, index in inputs.items() if n in plant.equations.sections["lift"].reads]
    reads = {"dependencies": " ".join(direct + states)} if not plant.kept_lifts else {}
    structure = ET.SubElement(root, "ModelStructure")
    for tag, indices in (("Outputs", outputs), ("Derivatives", rates), ("InitialUnknowns", outputs + rates)):
        unknowns = ET.SubElement(structure, tag)
        for index in indices:
            ET.SubElement(unknowns, "Unknown", reads if index in outputs else {}, index=index)
    ET.indent(root)
    return ET.tostring(root, encoding="UTF-8", xml_declaration=True)


def _compiled(source: str) -> bytes | str:
    """The shared library, or why there is none."""
    chosen = os.environ.get("CC", "").strip()
    commands = [shlex.split(chosen, posix=os.name != "nt")] if chosen else [["cc"], ["gcc"], ["clang"]]
    command = next((words for words in commands if shutil.which(words[0])), None)
    if command is None:
        return f"the C compiler {chosen!r} was not found" if chosen else "no C compiler was found"
    with tempfile.TemporaryDirectory() as folder:
        code, library = Path(folder, "unit.c"), Path(folder, "unit.library")
        code.write_text(source, encoding="utf-8")
        options = [
            "-std=c99",
            "-O2",
            "-shared",
            *([] if os.name == "nt" else ["-fPIC", "-fvisibility=hidden"]),
        ]
        words = [*command, *options, str(code), "-o", str(library), "-lm"]
        done = subprocess.run(words, capture_output=True, text=True, errors="replace", check=False)
        if done.returncode or not library.exists():
            return (
                f"the C compiler {command[0]!r} failed ({done.stderr.strip()[-300:] or 'without a message'})"
            )
        return library.read_bytes()
