"""Write small synthetic cases for ``comerc calibrate`` and ``comerc accumulate``.

    python examples/synthetic_cases.py population --patients 300 --fractions 1 --seed 1
    python examples/synthetic_cases.py course --patients 1 --fractions 5 --seed 2

A patient is an ellipsoid with a lung and a bone, and a spherical dose of 2 Gy a fraction. On each
day a new smooth field displaces the anatomy while the dose stays where it is in the room. Patients
are independent draws, so any one fraction of a new patient is exchangeable with the cases of a
population that has one fraction for each.
"""

import argparse
import csv
from pathlib import Path

import numpy as np
import SimpleITK as sitk  # noqa: N813
from scipy.special import expit

import comerc

PRESCRIPTION_GY = 2.0
FIELD_NODES = 6


def lattice(size_xyz, spacing_mm, offset_mm=0.0):
    """Voxel centres around the origin, indexed [slice, row, column, coordinate]."""
    return (np.indices(size_xyz).T - (np.array(size_xyz) - 1) / 2) * spacing_mm + offset_mm


def write(path, values, points_mm):
    """Store values on their lattice as an image."""
    origin_mm = points_mm[0, 0, 0]
    image = comerc.Image(values.astype(np.float32), points_mm[1, 1, 1] - origin_mm, origin_mm)
    sitk.WriteImage(image.to_sitk(), str(path))


class Patient:
    """An anatomy at planning, a dose and two grids."""

    def __init__(self, rng):
        self.rng = rng
        size = rng.integers(8, 12, 3)
        spacing_mm = rng.uniform(3.0, 5.0) * np.array([1.0, 1.0, rng.uniform(1.0, 1.3)])
        self.half_mm = size * spacing_mm / 2
        self.dose_points_mm = lattice(size, spacing_mm)
        target_mm = spacing_mm * rng.uniform(0.9, 1.4)
        target_size = np.ceil(2 * self.half_mm / target_mm).astype(int) + 2
        offset_mm = target_mm * rng.uniform(-0.5, 0.5, 3)
        self.target_points_mm = lattice(target_size, target_mm, offset_mm)
        self.lung, self.bone, self.isocentre = rng.uniform(-0.35, 0.35, (3, 3))
        self.beam_radius, self.penumbra = rng.uniform(0.4, 0.7), rng.uniform(0.1, 0.25)

    def distance(self, points_mm, centre):
        """From a centre, in units of the grid's half-widths."""
        return np.linalg.norm(points_mm / self.half_mm - centre, axis=-1)

    def density_g_cm3(self, points_mm):
        """At planning."""
        organs = [
            self.distance(points_mm, self.bone) < 0.25,
            self.distance(points_mm, self.lung) < 0.5,
        ]
        return np.select(organs, [1.6, 0.3], 1.0) * (self.distance(points_mm, 0.0) < 0.9)

    def dose_gy(self, points_mm):
        """Of one fraction."""
        depth = self.beam_radius - self.distance(points_mm, self.isocentre)
        return PRESCRIPTION_GY * (0.05 + expit(depth / self.penumbra))

    def write_fraction(self, folder, stem):
        """Draw a day's motion, write that day's three images and return their names."""
        shift_mm, sway_mm = self.rng.uniform(-2.0, 2.0, (2, 3))
        waves, phases = self.rng.uniform(-1.8, 1.8, (3, 3)), self.rng.uniform(0, 2 * np.pi, 3)

        def to_planning_mm(points_mm):
            return shift_mm + sway_mm * np.sin(points_mm / self.half_mm @ waves + phases)

        points_mm = self.dose_points_mm
        nodes_mm = lattice([FIELD_NODES] * 3, 2 * self.half_mm / (FIELD_NODES - 1))
        images = {
            "dose": (self.dose_gy(points_mm), points_mm),
            "density": (self.density_g_cm3(points_mm + to_planning_mm(points_mm)), points_mm),
            "push": (to_planning_mm(nodes_mm), nodes_mm),
        }
        for column, image in images.items():
            write(folder / f"{stem}_{column}.mha", *image)
        return {column: f"{stem}_{column}.mha" for column in images}


def write_cases(folder, *, patients, fractions, seed):
    """Write the images and CASES.csv into a new folder."""
    folder.mkdir(parents=True)
    rows = []
    for number in range(1, patients + 1):
        patient, target = Patient(np.random.default_rng([seed, number])), f"p{number}_planning.mha"
        points_mm = patient.target_points_mm
        write(folder / target, patient.density_g_cm3(points_mm), points_mm)
        for day in range(1, fractions + 1):
            files = patient.write_fraction(folder, f"p{number}_f{day}")
            rows.append({**files, "target": target, "prescription": PRESCRIPTION_GY})
    with (folder / "CASES.csv").open("w", newline="", encoding="utf-8") as stream:
        table = csv.DictWriter(stream, list(rows[0]))
        table.writeheader()
        table.writerows(rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="a new folder")
    for option in ("--patients", "--fractions", "--seed"):
        parser.add_argument(option, type=int, required=True)
    arguments = parser.parse_args()
    if arguments.folder.exists():
        parser.error(f"{arguments.folder} exists already")
    if min(arguments.patients, arguments.fractions) < 1 or arguments.seed < 0:
        parser.error("give at least one patient and one fraction, and a seed from 0 up")
    write_cases(**vars(arguments))
    print(f"Wrote {arguments.folder / 'CASES.csv'}")
