"""Mesh a cantilever, run CalculiX in the present folder, and print the mass and the deflection."""

import subprocess
import sys
from pathlib import Path

LENGTH, THICKNESS, LOAD, DENSITY = 400.0, 10.0, 5000.0, 7.85e-6  # mm, mm, N, kg / mm^3

mesh, (root, middle, tip) = sys.argv[1], map(float, sys.argv[2:])
columns, rows = (12, 2) if mesh == "coarse" else (120, 12)


def node(column, row):
    return 1 + column * (rows + 1) + row


def height(column):
    along = 2 * column / columns
    return root + (middle - root) * along if along < 1 else middle + (tip - middle) * (along - 1)


lines = ["*NODE"]
for i in range(columns + 1):
    for j in range(rows + 1):
        lines.append(
            f"{node(i, j)}, {LENGTH * i / columns:.6f}, {height(i) * (j / rows - 0.5):.6f}"
        )
lines.append("*ELEMENT, TYPE=CPS4, ELSET=BEAM")
for i in range(columns):
    for j in range(rows):
        corners = node(i, j), node(i + 1, j), node(i + 1, j + 1), node(i, j + 1)
        lines.append(", ".join(map(str, [node(i, j), *corners])))
Path("beam.inp").write_text(
    "\n".join(lines)
    + f"""
*NSET, NSET=WALL, GENERATE
{node(0, 0)}, {node(0, rows)}
*NSET, NSET=END, GENERATE
{node(columns, 0)}, {node(columns, rows)}
*MATERIAL, NAME=STEEL
*ELASTIC
210000, 0.3
*SOLID SECTION, ELSET=BEAM, MATERIAL=STEEL
{THICKNESS}
*BOUNDARY
WALL, 1, 2
*STEP
*STATIC
*CLOAD
END, 2, {LOAD / (rows + 1):.6f}
*NODE PRINT, NSET=END
U
*END STEP
"""
)
subprocess.run(["ccx", "beam"], check=True)

table = [line.split() for line in Path("beam.dat").read_text().splitlines()]
print("deflection =", max(float(row[2]) for row in table if len(row) == 4))
print("mass =", DENSITY * THICKNESS * LENGTH * (root + 2 * middle + tip) / 4)
