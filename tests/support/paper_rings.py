"""A small linear ring and tracked matrices, from xtrack alone, for the tests of the elements and of the paper."""

import numpy as np
import xtrack as xt

COORDINATES = ("x", "px", "y", "py")


def fodo(env=None, kf=0.52, kd=-0.47):
    """Four thin-lens cells, 16 m round, whose tunes are set by the knobs kf and kd."""
    env = env or xt.Environment()
    env["kf"], env["kd"] = kf, kd
    names = [env.new("start", xt.Marker)]
    for cell in range(4):
        for kind in "fd":
            names.append(env.new(f"q{kind}{cell}", xt.Multipole, knl=[0, f"k{kind}"]))
            names.append(env.new(f"d{kind}{cell}", xt.Drift, length=2.0))
    line = env.new_line(name="ring", components=names)
    line.particle_ref = xt.Particles(p0c=1e9)
    return line


def coordinates(particles):
    return np.stack([getattr(particles, name) for name in COORDINATES], axis=-1)


def tracked_matrix(line, delta=0.0, step=1e-8):
    """The 4x4 matrix of a line about the axis. The step is small enough to hide the kinematic terms of a solenoid."""
    start = step * np.vstack([np.eye(4), -np.eye(4)])
    particles = xt.Particles(p0c=1e9, delta=delta, **dict(zip(COORDINATES, start.T, strict=True)))
    line.track(particles)
    end = coordinates(particles)
    return (end[:4] - end[4:]).T / (2 * step)


def turn_by_turn(line, start, turns):
    particle = line.build_particles(**dict(zip(COORDINATES, start, strict=True)))
    line.track(particle, num_turns=turns, turn_by_turn_monitor=True)
    return coordinates(line.record_last_track)[0]


def rotation_matrix(angle):
    return np.kron([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]], np.eye(2))
