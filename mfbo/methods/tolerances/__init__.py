"""How the default method chooses runs, and names its answer, in a study with tolerances."""
