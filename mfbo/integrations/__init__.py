"""mfbo inside other tools: the modules `optuna`, `sklearn` and `ax`, each with its own extra."""
