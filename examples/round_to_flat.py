"""A round-to-flat adapter: a beam born in a solenoid leaves through the fringe, and three skews make it flat.

The fringe turns the beam's canonical angular momentum into a real rotation. Its two eigen-emittances differ from the
start, and the skews only move each into a plane of its own. Writes round_to_flat.png into the current folder.
"""

import matplotlib.pyplot as plt
import numpy as np
import xtrack as xt

import xcoupling as xcp

KS = 2.0  # 1/m, at the cathode
SIZE, DIVERGENCE = 1e-4, 3e-5  # rms, in m and rad
SKEWS = {"k1": 17.0, "k2": -15.0, "k3": 10.0}  # 1/m², a rough guess


def adapter() -> xt.Line:
    env = xt.Environment()
    env.vars.update(SKEWS)
    parts = [env.new("fringe", xt.VariableSolenoid, length=0.1, ks_profile=[KS, 0.0], at=0.05)]
    for place, knob in zip((0.3, 0.8, 1.3), SKEWS, strict=True):
        parts.append(env.new(f"skew_{knob}", xt.Quadrupole, length=0.1, k1s=knob, at=place))
    line = env.new_line(components=parts, length=1.6)
    line.particle_ref = xt.Particles("electron", p0c=20e6)
    return line


def cathode_moments() -> np.ndarray:
    """Round and uncorrelated in angles. The canonical momenta add the solenoid's vector potential."""
    canonical = np.eye(4)
    canonical[1, 2], canonical[3, 0] = -KS / 2, KS / 2
    return canonical @ np.diag([SIZE, DIVERGENCE] * 2) ** 2 @ canonical.T


def tracked_emittances(line: xt.Line, moments: np.ndarray) -> np.ndarray:
    """The projected emittances at the end, from xtrack's tracking of a Gaussian bunch."""
    x, px, y, py = np.linalg.cholesky(moments) @ np.random.default_rng(0).standard_normal((4, 100_000))
    bunch = line.build_particles(x=x, px=px, y=y, py=py)
    line.track(bunch)
    return np.sqrt(np.linalg.det([np.cov(bunch.x, bunch.px), np.cov(bunch.y, bunch.py)]))


def main() -> None:
    line, moments = adapter(), cathode_moments()
    optics = xcp.twiss(line, init=moments)
    decoupled = [optics.target(f"cbar{entry}", 0.0, at="_end_point", tol=1e-6) for entry in (11, 12, 21, 22)]
    line.match(vary=xt.VaryList(list(SKEWS), step=1e-5), targets=decoupled, verbose=False)

    beam = xcp.beam_sizes(xcp.twiss(line, init=moments))
    eigen = xcp.eigen_emittances(moments)
    projected = sorted([beam.gemitt_x[-1], beam.gemitt_y[-1]], reverse=True)
    tracked = sorted(tracked_emittances(line, moments), reverse=True)
    print("skews [1/m^2]:", ", ".join(f"{line[knob]:.4f}" for knob in SKEWS))
    for label, pair in (("eigen-emittances", eigen), ("projected at the end", projected), ("tracked", tracked)):
        print(f"{label:<22}{pair[0]:.4e} m  {pair[1]:.4e} m")
    np.testing.assert_allclose(projected, eigen, rtol=1e-6)
    np.testing.assert_allclose(tracked, eigen, rtol=0.01)  # the sample's own scatter is 0.3%

    ax = beam.plot("gemitt_x gemitt_y")
    ax.hlines(eigen, 0, beam.s[-1], colors="0.4", linestyles=":", label="eigen-emittances")
    ax.set(yscale="log", ylabel="projected emittance [m]")
    ax.legend(loc="center left")
    plt.savefig("round_to_flat.png")


if __name__ == "__main__":
    main()
