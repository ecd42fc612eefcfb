"""The real machines in MAD-X, read from their own files, and the same alignment errors for every code."""

import contextlib

import numpy as np
import xtrack as xt

from support.machines import files
from support.peers import define_line, madx_session, misalign

# The rms roll in rad and offset in m of each quadrupole: enough for clear coupling and an orbit of 0.1 to 10 mm.
ERRORS = {
    "elena": (3e-3, 2e-4),
    "leir": (3e-3, 2e-4),
    "sps": (3e-4, 3e-5),
    "lhc": (5e-5, 3e-6),
    "lep": (5e-5, 3e-6),
    "sls": (2e-4, 2e-6),
}
# The LHC is uncoupled as shipped.
KNOBS = {"lhc": {"cmrs.b1": 2e-3}}
OFF_MOMENTUM = 5e-4
SEQUENCES = {"lhc": "lhcb1", "sls": "ring"}


@contextlib.contextmanager
def knobs_set(line, values):
    saved = {name: line.ref[name]._expr or line[name] for name in values}
    line.vars.update(values)
    try:
        yield line
    finally:
        line.vars.update(saved)


@contextlib.contextmanager
def misaligned(name, line, seed=1):
    """Roll and shift the quadrupoles of `line` for a while. Yields {element: (roll, dx, dy)}."""
    rng, fields = np.random.default_rng(seed), ("rot_s_rad_no_frame", "shift_x", "shift_y")
    quadrupoles = [element for element in dict.fromkeys(line.element_names) if type(line.get(element)) is xt.Quadrupole]
    saved = {element: [getattr(line.get(element), field) for field in fields] for element in quadrupoles}
    roll, shift = ERRORS[name]
    errors = {element: rng.normal(values, [roll, shift, shift]).tolist() for element, values in saved.items()}

    def apply(settings):
        for element, values in settings.items():
            for field, value in zip(fields, values, strict=True):
                setattr(line.get(element), field, value)

    apply(errors)
    try:
        yield errors
    finally:
        apply(saved)


@contextlib.contextmanager
def madx_machine(name, line, folder, errors=None):
    """MAD-X with the machine in use. Only LEP, which has no MAD-X files, is exported from `line`."""
    sequence, reference = SEQUENCES.get(name, name), line.particle_ref
    paths = files(name, folder)
    with madx_session() as madx:
        if name == "lep":
            define_line(madx, line, sequence)
        else:
            for path in sorted(
                paths, key=lambda path: name in ("elena", "leir") and path.suffix == ".seq"
            ):  # else no solenoids
                madx.call(str(path))
            for element in dict.fromkeys(line.element_names):
                if isinstance(line.get(element), xt.Cavity):
                    madx.input(f"{element}, volt=0;")
        madx.globals.update(KNOBS.get(name, {}))
        mass, momentum = reference.mass0 / 1e9, reference.p0c[0] / 1e9
        madx.input(f"beam, sequence={sequence}, particle=ion, mass={mass}, charge={reference.q0}, pc={momentum};")
        madx.use(sequence)
        misalign(madx, errors or {})
        yield madx
