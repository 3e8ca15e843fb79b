"""A training script for the shell, and its study file."""

from pathlib import Path

# Its arguments are x, the steps done, the step to reach, the folder to go on from, and its id.
SCRIPT = """
done=0; [ -n "$4" ] && done=$(cat "$4/state")
[ "$done" = "$2" ] || exit 3
for step in $(seq $(($2 + 1)) $3); do
  echo "$5 $step" >> ../../trained
  awk "BEGIN {{ print \\"step=$step loss=\\" ($1 - 0.3) ^ 2 + {curve} }}"
  echo torn > state
  {mishap}
  mkdir draft && echo $step > draft/state && mv draft mfbo-checkpoint-$step
done
"""
WORDS = '"{x}", "{trial_start}", "{fidelity}", "{trial_previous}", "{trial_run_id}"'


def write_training(extra="", mishap="", curve="1 / $step", score="last", budget=30, words=WORDS):
    Path("train.sh").write_text(SCRIPT.format(mishap=mishap, curve=curve))
    Path("s.toml").write_text(
        f'budget = {budget}\nminimize = "loss"\ncommand = ["sh", "train.sh", {words}]\n{extra}\n'
        f"[space]\nx = {{ low = 0.0, high = 1.0, prior = 0.4 }}\n"
        f'[fidelities]\nsteps = 9\nscore = "{score}"\n'
    )


def trained_twice():
    lines = Path("trained").read_text().splitlines()
    return sorted({line for line in lines if lines.count(line) > 1})
