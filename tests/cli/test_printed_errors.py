"""A solver that reports an error has failed, whatever its exit code."""

import re

import pytest

import mfbo
from mfbo.cli.solver_output import parse_outputs
from tests.support.shell import write_study

ERRORS = """[ERROR] solver diverged
[error] bad mesh
[ERROR] residual = 1e10
2031-03-04 12:00:01,532 ERROR no pivot
2031-03-04T12:00:01Z - solver - CRITICAL - no pivot
12:00:01 Error: no pivot
ERROR:root:no pivot
time=12:00 level=error msg=stop
--> FOAM FATAL ERROR:
[3] --> FOAM FATAL IO ERROR: (openfoam-2312)
forrtl: severe (174): SIGSEGV
forrtl: error (65): floating invalid
Fortran runtime error: End of file
Error using fzero (line 12)
Error in solve (line 3)
Error reading the mesh
Error 42
ERROR: 3 elements are distorted
ERROR at step = 5
ERROR STOP 1
***ERROR: TOO MANY ATTEMPTS MADE FOR THIS INCREMENT
[0]PETSC ERROR: Caught signal
mesh.c:12: error: no pivot
numpy.linalg.LinAlgError: no pivot
java.lang.NullPointerException
An error occurred.
Abaqus/Analysis exited with errors
Finished: 3 errors, 0 warnings
Errors: 2
Exited with error code 3
Not converged
iter 0 not converged
The solution did not converge in 100 iterations
WARNING: Newton failed to converge
No convergence after 50 steps
converged = False
Divergence detected in AMG solver
Linear solve did not converge due to DIVERGED_ITS
status: FAILED
Simulation failed at t = 0.5
run.sh: line 3: 412 Segmentation fault ./solver
Floating point exception (core dumped)
Killed
CUDA out of memory
MPI_ABORT was invoked on rank 0
{"level": "error", "message": "no pivot"}
{"error": "no pivot"}
{'converged': False}"""

HARMLESS = """0 errors
Finished with 0 errors, 2 warnings
0 error(s), 0 warning(s)
Errors: 0
No errors found
Finished without error.
No error occurred
error = 1e-9
Error: 1e-5
error: 0.3%, steps: 12
ERROR = 2
L2 error 1.5e-09
Error in energy = 1e-9
Relative error: 2.5e-3 (tolerance 1e-2)
The error is below the tolerance
Error estimate 3
Error code: 0
time step continuity errors : sum local = 1e-9, global = 1e-19
sigFpe : Enabling floating point exception trapping (FOAM_SIGFPE).
Iteration  Error  Residual
Computing the error norm
Writing error.log
12 passed, 0 failed
failed: 0
3 failed attempts
Warning: failed to open the display
failure index = 0.8
critical load: 300
divergence = 1e-12
singular values: 3 2 1
Converged after 12 steps
{"error": 1e-9, "status": "ok", "history": [{"converged": false}]}
{"error": null}"""


@pytest.mark.parametrize("line", ERRORS.splitlines())
def test_an_error_after_the_last_value_fails_the_run(line):
    with pytest.raises(ValueError, match=re.escape(repr(line)) + " reports an error"):
        parse_outputs(f"iter 1 mass = 0.01\n{line}\n", ["mass"])


@pytest.mark.parametrize("line", HARMLESS.splitlines())
def test_a_count_of_no_errors_or_the_size_of_an_error_is_harmless(line):
    assert parse_outputs(f"mass = 0.01\n{line}\n", ["mass"])["mass"] == 0.01


@pytest.mark.parametrize(
    "line",
    ["mass = 0.01 (not converged)", "[ERROR] mass = 0.01", '{"mass": 0.01, "status": "failed"}'],
)
def test_an_error_on_the_line_of_the_value_fails_the_run(line):
    with pytest.raises(ValueError, match="reports an error"):
        parse_outputs(line, ["mass"])


def test_an_output_that_the_study_needs_is_no_error():
    assert parse_outputs("f = 1\nconverged = 0", ["f", "converged"])["converged"] == 0
    assert parse_outputs('{"f": 1, "success": false}', ["f", "success"])["success"] == 0
    assert parse_outputs("error: 3 percent", ["error"])["error"] == 3


@pytest.mark.parametrize(
    ("solver", "extra", "fails"),
    [
        ("print('forrtl: severe (174)', file=sys.stderr)", "", True),
        ("print('[ERROR] no pivot')", 'output = "out"', True),
        ("print('Not converged')", 'output = "out"', True),
        ("print('Not converged'); print('Converged')", 'output = "out"', False),
        ("print('libGL error: no driver', file=sys.stderr)", 'harmless = ["libGL"]', False),
    ],
)
def test_an_error_in_a_log_beside_the_results_fails_the_run(command, solver, extra, fails):
    write_study(f"print('f = 1'); open('out', 'w').write('f = 1'); {solver}", extra, budget=1)
    shown = command("run", "s.toml", code=2 if fails else 0)
    assert "reports an error" in shown if fails else mfbo.Study.load("s.db").best.value == 1
