"""Problems that solve equations: a beam in CalculiX, amplifiers in ngspice, and our own grids.

Each maps a point on the unit cube and a level to the objective, then each g <= 0.
"""

import re
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from suite.cache import ROOT


def _printed(command, names, files=()):
    with tempfile.TemporaryDirectory() as folder:
        for name, text in files:
            Path(folder, name).write_text(text)
        output = subprocess.run(command, cwd=folder, capture_output=True, text=True).stdout
    found = dict(re.findall(r"^(\w+)\s*=\s*(\S+)", output, re.MULTILINE))
    return [float(found[name]) for name in names]


def cooled_plate(u, level):
    """The root mean square temperature of a plate with three hot spots and two cooling pads."""
    cells = (8, 20)[level]
    x = (np.arange(cells) + 0.5) / cells

    def spot(a, b, width):
        return np.exp(-((x[:, None] - a) ** 2 + (x - b) ** 2) / 2 / width**2).ravel() / width**2

    heat = spot(0.3, 0.3, 0.08) + 0.8 * spot(0.7, 0.35, 0.08) + 0.9 * spot(0.5, 0.72, 0.08)
    cooling = 1 + 8 * spot(*u[:2], 0.09) + 4 * spot(*u[2:], 0.07)
    difference = sparse.diags([-1.0, 1.0], [0, 1], (cells - 1, cells)) * cells
    along = difference.T @ difference  # insulated edges
    temperature = spsolve((sparse.kronsum(along, along) + sparse.diags(cooling)).tocsc(), heat)
    return np.sqrt(np.mean(temperature**2, keepdims=True))


def beam(u, level):
    """The cantilever of examples/calculix: least mass for a deflection of 1.5 mm."""
    heights = [f"{height:.9f}" for height in 20 + 100 * u]
    script = [sys.executable, "-S", ROOT / "examples" / "calculix" / "solve.py"]
    mass, deflection = _printed(
        [*script, ("coarse", "fine")[level], *heights], ["mass", "deflection"]
    )
    return np.array([mass, deflection / 1.5 - 1])


# The square law, and BSIM3 with ngspice's own defaults for all that is not named.
_DEVICES = (
    """.model n nmos level=1 vto=0.5 kp=170u lambda=0.03 tox=8n
.model p pmos level=1 vto=-0.55 kp=55u lambda=0.04 tox=8n""",
    """.model n nmos level=8 version=3.3.0 vth0=0.5 u0=420 tox=8n
.model p pmos level=8 version=3.3.0 vth0=-0.55 u0=140 tox=8n""",
)
_BENCH = """an amplifier whose loop is closed for direct current alone
{devices}
vdd dd 0 3.3
vin plus 0 dc 1.65 ac 1
lloop out minus 1e9
cloop minus 0 1
{circuit}
.control
* Its own threads would spin against the other runs on busy cores.
set num_threads=1
op
let supply = -i(vdd) * 1e6
print supply
ac dec 40 10 10g
let size = db(out)
let turn = 180 + cph(out) * 180 / pi
meas ac gain find size at=20
if gain > 0
meas ac bandwidth when size=0
meas ac margin find turn when size=0
else
echo bandwidth = 0
echo margin = 0
end
.endc
.end
"""


def _circuit(circuit, ranges, least, u, level):
    """The supply current, and what the gain, the bandwidth and the phase margin lack of `least`."""
    low, high = np.array(list(ranges.values())).T
    sizes = dict(zip(ranges, low * (high / low) ** u, strict=True))
    text = _BENCH.format(devices=_DEVICES[level], circuit=circuit.format(**sizes))
    names = ["supply", "gain", "bandwidth", "margin"]
    supply, *found = _printed(["ngspice", "-b", "bench.cir"], names, [("bench.cir", text)])
    return np.array([supply, *(least - np.divide(found, [1, 1e6, 1]))])


# Two stages with a Miller capacitor: 60 dB, 20 MHz and 60 degrees.
amplifier = partial(
    _circuit,
    """ibias dd bias {bias}u
m8 bias bias 0 0 n w=10u l=1u
m5 tail bias 0 0 n w=10u l=1u
m1 left minus tail 0 n w={pair}u l=1u
m2 first plus tail 0 n w={pair}u l=1u
m3 left left dd dd p w={mirror}u l=1u
m4 first left dd dd p w={mirror}u l=1u
m6 out first dd dd p w={driver}u l=1u
m7 out bias 0 0 n w={sink}u l=1u
cc first out {miller}p
cl out 0 2p""",
    {
        "bias": (5, 100),
        "pair": (5, 200),
        "mirror": (3, 60),
        "driver": (20, 400),
        "sink": (10, 200),
        "miller": (0.3, 5),
    },
    (60, 20, 60),
)
# One stage of current mirrors.
mirrors = partial(
    _circuit,
    """ibias dd bias {bias}u
m9 bias bias 0 0 n w=10u l=1u
m10 tail bias 0 0 n w=10u l=1u
m1 left minus tail 0 n w={pair}u l=1u
m2 right plus tail 0 n w={pair}u l=1u
m3 left left dd dd p w={load}u l={length}u
m4 right right dd dd p w={load}u l={length}u
m5 copy left dd dd p w={source}u l={length}u
m6 out right dd dd p w={source}u l={length}u
m7 copy copy 0 0 n w={sink}u l={length}u
m8 out copy 0 0 n w={sink}u l={length}u
cl out 0 2p""",
    {
        "bias": (3, 150),
        "pair": (5, 200),
        "load": (2, 50),
        "source": (4, 200),
        "sink": (2, 100),
        "length": (0.5, 3),
    },
    (42, 30, 60),
)
# A regulator's loop: an error amplifier, a pass transistor and a zero in its compensation.
regulator = partial(
    _circuit,
    """ibias dd bias {bias}u
m8 bias bias 0 0 n w=10u l=1u
m5 tail bias 0 0 n w=10u l=1u
m1 left minus tail 0 n w={pair}u l=1u
m2 gate plus tail 0 n w={pair}u l=1u
m3 left left dd dd p w={load}u l=2u
m4 gate left dd dd p w={load}u l=2u
m6 out gate dd dd p w={passing}u l=0.5u
rz gate zero {zero}
cc zero out {miller}p
rl out 0 8k
cl out 0 20p""",
    {
        "bias": (2, 200),
        "pair": (3, 150),
        "load": (2, 100),
        "passing": (20, 1000),
        "zero": (100, 5000),
        "miller": (0.5, 20),
    },
    (62, 12, 55),
)
