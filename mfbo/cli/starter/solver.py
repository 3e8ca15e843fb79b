"""A stand-in for your solver: a tapered cantilever with a load at its tip, cut into segments."""

import argparse

parser = argparse.ArgumentParser()
parser.add_argument("--mesh", choices=["coarse", "fine"])
parser.add_argument("--root", type=float, help="height at the wall, mm")
parser.add_argument("--tip", type=float, help="height at the tip, mm")
parser.add_argument("--alloy", choices=["steel", "aluminium"])
design = parser.parse_args()

length, width, load = 500.0, 10.0, 1000.0  # mm, mm, N
stiffness, density = {"steel": (210e3, 7.85e-6), "aluminium": (70e3, 2.7e-6)}[design.alloy]
segments = 3 if design.mesh == "coarse" else 300

deflection = 0.0
for segment in range(segments):
    along = (segment + 0.5) / segments
    inertia = width * (design.root + (design.tip - design.root) * along) ** 3 / 12
    deflection += load * (length * (1 - along)) ** 2 / (stiffness * inertia) * length / segments

print(f"Solved with {segments} segments.")  # other lines do no harm
print(f"mass = {density * length * width * (design.root + design.tip) / 2}")
print(f"deflection = {deflection}")
