"""The distribution of c_minus for random quadrupole rolls, with the seeds spread over processes.

The line travels to the workers as a pickle, and their Twiss tables travel back the same way.
Writes error_seeds.png into the current folder.
"""

from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import matplotlib.pyplot as plt
import numpy as np
import xtrack as xt
from scipy.stats import rayleigh

import xcoupling as xcp

SEEDS, WORKERS = 400, 2
RMS_ROLL = 5e-4  # rad
QUADRUPOLES = [f"q{family}.{cell}" for family in "fd" for cell in range(1, 9)]


def optics_with_rolls(line: xt.Line, seed: int) -> xcp.TwissTable:
    """Runs in a worker, on its own copy of the line."""
    rolls = np.random.default_rng(seed).normal(scale=RMS_ROLL, size=len(QUADRUPOLES))
    for name, roll in zip(QUADRUPOLES, rolls, strict=True):
        line[name].rot_s_rad = roll
    return xcp.twiss(line)


def expected_rms(line: xt.Line) -> float:
    """To first order a roll θ is a skew of 2θ·k1l, and independent skews add in quadrature."""
    optics = xcp.twiss(line).rows[QUADRUPOLES]
    k1l = np.array([line[name].k1 * line[name].length for name in optics.name])
    return float(np.linalg.norm(2 * RMS_ROLL * k1l * np.sqrt(optics.betx * optics.bety)) / (2 * np.pi))


def main() -> None:
    line = xcp.load("fodo")
    with ProcessPoolExecutor(WORKERS, mp_context=get_context("spawn")) as pool:
        tables = list(pool.map(partial(optics_with_rolls, line), range(SEEDS), chunksize=50))
    c_minus = np.array([table.c_minus for table in tables])
    found, expected = np.sqrt(np.mean(c_minus**2)), expected_rms(line)
    print(f"rms of c_minus over {SEEDS} seeds: {found:.2e}; first-order theory: {expected:.2e}")
    print(f"95% of the rings stay below {np.quantile(c_minus, 0.95):.2e}")
    assert abs(found / expected - 1) < 0.1

    _, ax = plt.subplots(layout="constrained")
    _, edges, _ = ax.hist(1e3 * c_minus, bins=20, color="0.75", edgecolor="white", label=f"{SEEDS} seeds")
    c = np.linspace(0, edges[-1], 200)
    counts = SEEDS * np.diff(edges)[0] * rayleigh.pdf(c, scale=1e3 * expected / np.sqrt(2))
    ax.plot(c, counts, "k", label="first order (Rayleigh)")
    ax.legend()
    ax.set(
        xlabel="c_minus [$10^{-3}$]", ylabel="rings in a bin", title=f"Quadrupole rolls of {1e3 * RMS_ROLL:g} mrad rms"
    )
    plt.savefig("error_seeds.png")


if __name__ == "__main__":
    main()
