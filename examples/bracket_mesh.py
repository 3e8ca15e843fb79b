"""The lightest steel bracket, with the mesh size as a range of fidelities."""

import mfbo

bracket = mfbo.problems.get("bracket_mesh")  # called as bracket(x, mesh size in mm)
result = mfbo.minimize(
    bracket,
    bracket.space,
    fidelities=mfbo.FidelityRange(50.0, 3.125, log=True, cost=(1, 256)),  # 8 to 2,048 elements
    objective="mass",
    constraints={"stress": "<= 250", "deflection": "<= 2.2"},
    budget=2500,
)
print(result.message)
print("Mesh sizes that were run:", sorted({trial.fidelity for trial in result.trials}))
