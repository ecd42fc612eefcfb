"""Machines with hidden errors, tracked by xtrack and read by imperfect BPMs."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import tfs
import xtrack as xt

import xcoupling as xcp
from support.study_rings import named

DBA_BPMS = [f"bpm.{k}" for k in range(1, 33)]


class Bpms(NamedTuple):
    noise: float = 1e-4
    gain: float = 0.02
    roll: float = 5e-3


def hide_errors(line, seed, roll=2e-4, gradient=1e-3):
    """In each quadrupole, behind the back of the knobs."""
    rng = np.random.default_rng(seed)
    for name in named(line, xt.Quadrupole):
        magnet = line.get(name)
        magnet.rot_s_rad += rng.normal(0, roll)
        magnet.knl[1] += magnet.k1 * magnet.length * rng.normal(0, gradient)
    return line


def dba_with_errors(seed, roll=5e-4, **knobs):
    return hide_errors(xcp.load("dba", knobs={"vrf": 0.0} | knobs), seed, roll)


def lhc_with_errors(line, seed, c_minus, retune=True):
    """Hidden errors, then the model's tunes back and the given coupling, by the knobs of a control room."""
    model = xcp.twiss(line)
    hide_errors(line, seed)
    xcp.correct(line, ["cmrs.b1", "cmis.b1"], terms="difference").apply()
    for _ in range(2 * retune):
        slopes, table = xcp.response(line, ["dqx.b1", "dqy.b1"]), xcp.twiss(line)
        steps = np.linalg.solve([slopes.qx, slopes.qy], [model.qx - table.qx, model.qy - table.qy])
        for name, step in zip(slopes.qx.index, steps, strict=True):
            line[name] += step
    line["cmrs.b1"] += c_minus * np.cos(seed + 1)
    line["cmis.b1"] += c_minus * np.sin(seed + 1)
    return line


def bpms_of(line):
    return list(line.get_table().rows[r"bpm[^_]*"].name)


def tracked(line, bpms, turns, x=1e-3, y=1e-3, skip=0, **more):
    """(x, y) of the centroid after a kick whose typical amplitudes at the BPMs are `x` and `y`."""
    table = xcp.twiss(line, float(np.mean(more.get("delta", 0.0))))
    usual = np.sqrt([np.median(table.rows[bpms][name]) for name in ("betx", "bety")])
    start = {name: table[name][0] + more.pop(name, 0.0) for name in ("x", "px", "y", "py")}
    for plane, size in zip("xy", (x, y) / usual, strict=True):
        start[f"p{plane}"] = start[f"p{plane}"] + size / np.sqrt(table[f"bet{plane}"][0])
    particles = line.build_particles(**start, **more)
    line.track(particles, num_turns=skip + turns, multi_element_monitor_at=list(bpms))
    record = line.record_multi_element_last_track
    return tuple(pd.DataFrame(record.get(plane)[skip:].mean(axis=1).T, list(bpms)) for plane in "xy")


def add_ac_dipoles(line, at, offsets, ramp, size=1e-3):
    """Both at the entry of `at`. They drive at the `offsets` from the tunes, to about `size` where β is typical."""
    table = xcp.twiss(line)
    for plane, tune, offset in zip("xy", (table.qx, table.qy), offsets, strict=True):
        beta = table[f"bet{plane}"]
        kick = size * 4 * abs(np.sin(np.pi * offset)) / np.sqrt(table[f"bet{plane}", at] * np.median(beta))
        options = {"freq": tune % 1 + offset, "ramp": [0, ramp, 10**6, 10**6 + 1], "plane": plane}
        line.env.elements[f"ac.{plane}"] = xt.ACDipole(volt=kick * table.p0c / 0.3e9, **options)
    names, place = list(line.element_names), list(line.element_names).index(at)
    line.discard_tracker()
    line.element_names = [*names[:place], "ac.x", "ac.y", *names[place:]]
    return line


def read(turns, seed, bpms=Bpms(), broken=False):  # noqa: B008
    """What BPMs make of the turns. `broken` spoils the channels of `faults`."""
    (x, y), rng = turns, np.random.default_rng(seed)
    roll, gains = rng.normal(0, bpms.roll, (len(x), 1)), rng.normal(1, bpms.gain, (2, len(x), 1))
    seen = [x * np.cos(roll) + y * np.sin(roll), y * np.cos(roll) - x * np.sin(roll)]
    seen = [plane * gain + rng.normal(0, bpms.noise, x.shape) for plane, gain in zip(seen, gains, strict=True)]
    for (name, plane), fault in faults(x.index).items() if broken else ():
        values = seen["xy".index(plane)].loc[name].to_numpy()
        seen["xy".index(plane)].loc[name] = {
            "dead: it does not": 0 * values,
            "dead: it shows no": rng.normal(0, bpms.noise, len(values)),
            "noisy": values + rng.normal(0, 20 * bpms.noise, len(values)),
            "reversed": -values,
            "shifted by +1": np.roll(values, -1),
            "shifted by -1": np.roll(values, 1),
        }[fault]
    return tuple(seen)


def faults(names):
    kinds = ["dead: it does not", "noisy", "reversed", "shifted by +1", "dead: it shows no", "shifted by -1"]
    kinds *= 1 + len(names) // 200
    places = np.linspace(0.1, 0.93, len(kinds)) * len(names)
    return {
        (names[int(place)], "xy"[(k + k // 6) % 2]): kind
        for k, (place, kind) in enumerate(zip(places, kinds, strict=True))
    }


def started_at(turns, bpm):
    """The same turns, as a system records them whose turn begins at `bpm`."""
    first = list(turns[0].index).index(bpm)
    return tuple(
        pd.DataFrame(np.vstack([plane.to_numpy()[:first, 1:], plane.to_numpy()[first:, :-1]]), plane.index)
        for plane in turns
    )


def madx_table(table):
    """A table with strengths as MAD-X has it: in capitals, and with each row at its element's exit."""
    columns = {
        name: table[f"{name}_edw_teng"][1:] for name in ("betx", "alfx", "bety", "alfy", "r11", "r12", "r21", "r22")
    }
    columns |= {name: table[name][1:] for name in ("s", "mux", "muy", "x", "y", "dx", "dy", "dpx", "dpy")}
    columns |= {name: table[name][:-1] for name in ("k1l", "k1sl", "k2l", "k3l")} | {"l": np.diff(table.s)}
    names = {
        "name": [name.upper() for name in table.name[:-1]],
        "keyword": [kind.upper() for kind in table.element_type[:-1]],
    }
    frame = tfs.TfsDataFrame(pd.DataFrame(names | columns).rename(columns=str.upper))
    frame.headers.update(Q1=table.qx, Q2=table.qy, LENGTH=table.s[-1])
    return frame[frame.KEYWORD != "DRIFT"]


def misses(found, truth):
    """The rms errors of f1001 and f1010, and the relative one of c_minus."""
    rows = truth.rows[[name.lower() for name in found.table.name]]
    local = [np.sqrt(np.mean(np.abs(found.table[name] - rows[name]) ** 2)) for name in ("f1001", "f1010")]
    return *local, found.c_minus / (truth.c_minus or np.nan) - 1


def assert_within_errors(found, truth, most=3e-3):
    """The local terms are as far off as their bars say, and below `most`. The global ones are within 4 sigmas."""
    for name, miss in zip(("f1001", "f1010"), misses(found, truth), strict=False):
        assert miss < min(most, 2 * np.sqrt(np.mean(found.table[f"{name}_error"] ** 2))), name
    for name in ("c_minus", "c_plus"):
        miss = np.hypot(*(getattr(found, f"{name}_{part}") - truth[f"{name}_{part}"] for part in ("real", "imag")))
        across = getattr(found, name) * getattr(found, f"{name}_phase_error")
        assert miss < 4 * np.hypot(getattr(found, f"{name}_error"), across), name
