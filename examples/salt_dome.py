"""The paper's salt-dome experiment, through the driver.

    python salt_dome.py --frequency 5                     a synthetic dome, 4.5 x 12 x 12 km
    python salt_dome.py --frequency 5 --volume Saltf@@    the SEG/EAGE volume: float32, 210 x 676 x 676, 20 m apart
    python salt_dome.py --frequency 20 --section FILE     a 128 x 256 section of it in text, 4.2 x 13.5 km

At --frequency 33.33 the dome has more unknowns than the paper's grid of 201 x 676 x 676, and needs 21 GiB.

Other options, such as -plot salt.png, go to the driver.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np


def synthetic_dome(shape: tuple[int, ...]) -> np.ndarray:
    """Return water at 1500 m/s over sediments that stiffen with depth, and a mushroom of salt at 4500 m/s."""
    depth, y, x = np.ix_(*(np.linspace(0, 1, length, dtype=np.float32) for length in shape))
    radius = np.hypot(1.25 * (y - 0.5), x - 0.5)
    uplift = depth + 0.12 * depth * np.exp(-((radius / 0.3) ** 2))
    sea_floor, cap_depth, basement = 0.06, 0.36, 0.93
    speed = np.where(depth < sea_floor, 1500, 1650 + 1900 * np.floor(14 * uplift) / 14).astype(np.float32)
    cap = (radius / 0.27) ** 2 + ((depth - cap_depth - 0.15 * (x - 0.5)) / 0.13) ** 2 < 1
    stem = (depth > cap_depth) & (radius < 0.07 + 0.5 * (depth - 0.55) ** 2)
    speed[cap | stem | (depth > basement)] = 4500
    return speed


parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter, add_help=False)
parser.add_argument("--help", action="help")
parser.add_argument("--frequency", type=float, default=3.0)
parser.add_argument("--volume")
parser.add_argument("--section")
arguments, others = parser.parse_known_args()

with tempfile.TemporaryDirectory() as folder:
    if arguments.volume:
        model = ["-velocity", arguments.volume, "-shape", "210,676,676", "-spacing", "20"]
    elif arguments.section:
        model = ["-velocity", arguments.section, "-spacing", f"{4200 / 127},{13500 / 255}"]
    else:
        print("This dome is synthetic. It has the size and the speeds of the paper's, and not its shape.", flush=True)
        np.save(f"{folder}/dome.npy", synthetic_dome((91, 241, 241)))
        model = ["-velocity", f"{folder}/dome.npy", "-spacing", "50"]
    run = ["-options_file", str(Path(__file__).with_suffix(".opts")), "-frequency", str(arguments.frequency)]
    if status := subprocess.call([sys.executable, "-m", "petsc_fci", *model, *run, *others, "-report", f"{folder}/r"]):
        sys.exit(status)
    solve = json.loads(Path(folder, "r").read_text())["solves"][0]

print("residual  iterations  products  seconds")
for tolerance in (1e-2, 1e-4, 1e-6):
    if reached := [its for its, residual in enumerate(solve["history"]) if residual <= tolerance]:
        its = reached[0]
        print(f"{tolerance:8.0e}{its:12}{solve['history_products'][its]:10}{solve['history_seconds'][its]:9.1f}")
