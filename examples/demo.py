"""Heston from model to price. Run it with `make demo` or `python -m examples.demo`."""

import math
import sys
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path

import numpy as np
import nvsde
from matplotlib.figure import Figure

from .exact import heston_call
from .heston import heston, r

STEPS, PATHS = 64, 1_000_000


def main(folder: Path = Path("build")) -> None:
    print(nvsde.analyze(heston))

    file = nvsde.generate(heston, folder / "heston_nv.py")
    print(f"\nGenerated {file}, which needs only NumPy and Numba.")
    specification = spec_from_file_location(file.stem, file)
    module = module_from_spec(specification)
    specification.loader.exec_module(module)

    x = module.simulate(T=1.0, steps=STEPS, paths=PATHS, seed=1)
    payoff = math.exp(-heston.params[r]) * np.maximum(x[:, 0] - 100, 0)
    print("\nA call struck at 100, with one year to run:")
    print(f"  simulated  {payoff.mean():.4f}  standard error {payoff.std() / PATHS**0.5:.4f}")
    print(f"  exact      {heston_call():.4f}  by Fourier inversion")
    print(f"  from {PATHS:,} paths of {STEPS} steps")

    times = np.linspace(0, 1, 257)
    paths = module.simulate(T=1.0, steps=256, paths=20, seed=1, save_at=times)
    figure = Figure(figsize=(8, 6), layout="constrained")
    for i, axes in enumerate(figure.subplots(2, sharex=True)):
        axes.plot(times, paths[:, :, i].T, linewidth=0.7)
        axes.set_ylabel(("price S", "variance v")[i])
    axes.set_xlabel("years")
    figure.suptitle("Heston paths by the Ninomiya–Victoir scheme")
    figure.savefig(folder / "heston_paths.png", dpi=120)
    print(f"\nSaved {folder / 'heston_paths.png'}.")


if __name__ == "__main__":
    sys.stdout.reconfigure(errors="replace")  # the report is not ASCII, and a terminal may be
    main()
