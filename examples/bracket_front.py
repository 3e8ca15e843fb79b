"""A steel bracket's mass against its deflection, within a limit on the stress."""

import mfbo

bracket = mfbo.problems.get("bracket")  # finite elements, on a coarse and a fine mesh
result = mfbo.minimize(
    bracket,
    bracket.space,
    fidelities={"coarse": 1, "fine": 5},
    objective=["mass", "deflection"],
    constraints={"stress": "<= 250", "mass": "<= 2.5"},  # no heavier design is of interest
    budget=100,
)
print(result.message)
for trial in result.front:
    print("{mass:.2f} kg bends by {deflection:.2f} mm".format_map(trial.outputs))
