"""Focus a bowl of ultrasound through a synthetic skull, with the driver.

    python skull.py --frequency 300000 -plot skull.png

It takes two solves. The first sends a wave out from the target, and records it at the elements of the bowl. In the
second they all fire together, with the conjugates of what they have recorded. That undoes what the bone does to the
phases, so the wave meets again at the target.

Other options, such as -plot, go to the second solve.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

# Lengths are in millimetres, depth first.
SHAPE = (41, 25, 25)
TARGET = np.array([27.0, 12, 12])
SKULL_RADIUS = 60
BOWL_RADIUS = 25
APERTURE_RADIUS = 11.5
ELEMENTS = 200


def synthetic_head() -> dict[str, np.ndarray]:
    """Return water around a curved plate of bone, which is thicker on one side."""
    depth, y, x = np.indices(SHAPE)
    radius = np.sqrt((depth - 70) ** 2 + (y - 12) ** 2 + (x - 12) ** 2)
    is_bone = (radius < SKULL_RADIUS) & (radius > SKULL_RADIUS - 4 - x / 6)
    return {
        "speed": np.where(is_bone, 2800.0, 1500.0),
        "density": np.where(is_bone, 1850.0, 1000.0),
        "quality": np.where(is_bone, 20.0, np.inf),
    }


def bowl() -> np.ndarray:
    """Return points on a spherical cap around the target, spread evenly along a sunflower's spiral."""
    index = np.arange(ELEMENTS) + 0.5
    radius = APERTURE_RADIUS * np.sqrt(index / ELEMENTS)
    angle = np.pi * (3 - np.sqrt(5)) * index
    return TARGET + np.transpose([-np.sqrt(BOWL_RADIUS**2 - radius**2), radius * np.sin(angle), radius * np.cos(angle)])


def solve(folder: Path, frequency: float, *options: object) -> np.ndarray:
    """Return the field at the receivers."""
    words = ["-velocity", folder / "speed.npy", "-density", folder / "density.npy", "-quality", folder / "quality.npy"]
    words += ["-spacing", 1, "-distance_units", "mm", "-frequency", frequency, "-report", folder / "report.json"]
    if status := subprocess.call([sys.executable, "-m", "petsc_fci", *map(str, [*words, *options])]):
        sys.exit(status)
    return np.array(json.loads((folder / "report.json").read_text())["solves"][0]["receivers"]) @ [1, 1j]


parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter, add_help=False)
parser.add_argument("--help", action="help")
parser.add_argument("--frequency", type=float, default=3e5)
arguments, others = parser.parse_known_args()

with tempfile.TemporaryDirectory() as name:
    folder = Path(name)
    for quantity, values in synthetic_head().items():
        np.save(folder / f"{quantity}.npy", values)
    np.save(folder / "bowl.npy", bowl())
    target = ",".join(map(str, TARGET))
    recorded = solve(folder, arguments.frequency, "-sources", target, "-receivers", folder / "bowl.npy")

    elements = np.column_stack([bowl(), -np.angle(recorded)])
    np.savetxt(folder / "bowl.csv", elements, delimiter=",", header="depth,y,x,phase (rad)", comments="")
    firing = ("-sources", folder / "bowl.csv", "-sources_together")
    [focused] = solve(folder, arguments.frequency, *firing, "-receivers", target, *others)

# By reciprocity, the first solve also tells what each element adds at the target.
print(f"amplitude at the target {abs(focused):.4g}")
print(f"amplitude by reciprocity {np.abs(recorded).sum():.4g}")
print(f"amplitude without the correction {abs(recorded.sum()):.4g}")
