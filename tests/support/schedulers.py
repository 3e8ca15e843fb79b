"""Stand-ins for the commands of SLURM, PBS, Torque and LSF, which run jobs on this machine.

Run as a program, this file is all of those commands. What they print follows the source of SLURM,
OpenPBS and Torque, and the manual of LSF. Other users' jobs are always in the queue.
"""

import argparse
import fcntl
import getpass
import json
import os
import shlex
import signal
import subprocess
import sys
from contextlib import contextmanager, suppress
from pathlib import Path

COMMANDS = {
    "slurm": ("sbatch", "squeue", "scancel"),
    "pbs": ("qsub", "qstat", "qdel"),
    "torque": ("qsub", "qstat", "qdel"),
    "lsf": ("bsub", "bjobs", "bkill"),
}
FIRST_ID = 100
_OTHERS = [
    {"id": id, "name": name, "owner": "ann", "cluster": "", "end": None}
    for id, name in [("76", "a|b|c"), ("77[]", "sweep"), ("78", "two words")]
]
# For each way to end: SLURM's state, and the line that each scheduler adds to the job's log.
_ENDS = {
    "done": ("COMPLETED", {}),
    "killed": ("FAILED", {}),
    "cancelled": (
        "CANCELLED",
        {
            "slurm": "slurmstepd: error: *** JOB 1 ON n1 CANCELLED AT 2026-01-01T00:00:00 ***",
            "lsf": "TERM_OWNER: job killed by owner.",
        },
    ),
    "memory": (
        "OUT_OF_MEMORY",
        {
            "slurm": "slurmstepd: error: Detected 1 oom_kill event in StepId=1.batch.",
            "pbs": "=>> PBS: job killed: mem 2048kb exceeded limit 1024kb",
            "lsf": "TERM_MEMLIMIT: job killed after reaching LSF memory usage limit.",
        },
    ),
    "time": (
        "TIMEOUT",
        {
            "slurm": "*** JOB 1 ON n1 CANCELLED AT 2026-01-01T00:00:00 DUE TO TIME LIMIT ***",
            "pbs": "=>> PBS: job killed: walltime 65 exceeded limit 60",
            "lsf": "TERM_RUNLIMIT: job killed after reaching LSF run time limit.",
        },
    ),
}


class Cluster:
    """A scheduler's state, kept in a folder. A job's solver may call `end_job REASON SIGNAL`."""

    def __init__(self, folder):
        self.folder = Path(folder)

    def install(self, kind, monkeypatch):
        self.folder.mkdir()
        state = {"kind": kind, "jobs": [], "faults": {}, "calls": [], "forgets": False}
        (self.folder / "state").write_text(json.dumps(state))
        for name in (*COMMANDS[kind], "end_job"):
            words = shlex.join([sys.executable, "-IS", __file__, str(self.folder), name])
            (self.folder / name).write_text(f'#!/bin/sh\nexec {words} "$@"\n')
            (self.folder / name).chmod(0o755)
        monkeypatch.setenv("PATH", f"{self.folder}{os.pathsep}{os.environ['PATH']}")
        self.release()

    @contextmanager
    def state(self):
        with (self.folder / "state").open("r+") as file:
            fcntl.flock(file, fcntl.LOCK_EX)
            state = json.load(file)
            yield state
            file.seek(0)
            file.truncate()
            json.dump(state, file)

    def read(self, key):
        with self.state() as state:
            return state[key]

    def fail(self, command, *faults):
        """Spoil the next calls of a command. A fault is "refused", "unanswered" or "late"."""
        with self.state() as state:
            state["faults"][command] = list(faults)

    def hold(self):
        (self.folder / "open").unlink()

    def release(self):
        (self.folder / "open").touch()

    def end_all(self):
        with self.state() as state:
            for job in state["jobs"]:
                if not job["end"]:
                    _end(state, job, "cancelled", "KILL")


def _end(state, job, reason, signal_name=None):
    job["end"] = reason
    kind = state["kind"].replace("torque", "pbs")
    with (Path(job["folder"]) / job["log"]).open("a") as log:
        print(_ENDS[reason][1].get(kind, ""), file=log)
    if signal_name:
        with suppress(ProcessLookupError):
            os.killpg(job["pid"], signal.Signals[f"SIG{signal_name}"])


def _parse(arguments, values="", switches=""):
    parser = argparse.ArgumentParser(add_help=False)
    for flags in values.split():
        parser.add_argument(*flags.split(","), default="")
    for flag in switches.split():
        parser.add_argument(flag, action="store_true")
    parser.add_argument("ids", nargs="*")
    return parser.parse_args(arguments)


def _complain(message, code):
    print(message, file=sys.stderr)
    return code


def _submit(cluster, state, arguments, fault):
    kind = state["kind"]
    values = "--job-name,-J,-N --output,-o --open-mode --clusters --time -j -l -q -W"
    given = _parse(arguments, values, "--parsable -V")
    id = str(FIRST_ID + len(state["jobs"]))
    (script := cluster.folder / f"{id}.sh").write_text(sys.stdin.read())
    run = 'until [ -e "$1" ]; do sleep 0.05; done; sh "$2" >> "$3" 2>&1; end_job done'
    process = subprocess.Popen(
        ["sh", "-c", run, "job", cluster.folder / "open", script, given.output],
        env={**os.environ, "JOB": id},
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        start_new_session=True,
    )
    where = given.clusters or os.environ.get("SBATCH_CLUSTERS") or given.q.partition("@")[2]
    job = {"id": id, "name": given.job_name, "owner": getpass.getuser(), "cluster": where}
    job |= {"end": None, "pid": process.pid, "folder": os.getcwd(), "log": given.output}
    state["jobs"].append(job | {"is_hidden": fault == "late"})
    if fault:
        return _complain("Batch job submission failed: Socket timed out on send/recv operation", 1)
    answers = {
        "slurm": f"{id};{where}".rstrip(";"),
        "lsf": f"Job <{id}> is submitted to queue <a>.",
    }
    print("Welcome, 2 nodes are down.", answers.get(kind, f"{id}.{where or 'server'}"), sep="\n")
    return 0


def _known(state, cluster=""):
    own = [j for j in state["jobs"] if not (j["is_hidden"] or (j["end"] and state["forgets"]))]
    return [job for job in _OTHERS + own if job["cluster"] == cluster]


def _squeue(state, arguments):
    given = _parse(arguments, "--format --states --jobs --name --clusters", "--noheader --all")
    jobs = _known(state, given.clusters)
    if given.jobs:
        jobs = [job for job in jobs if job["id"] in given.jobs.split(",")]
        if not jobs and "," not in given.jobs:
            return _complain("slurm_load_jobs error: Invalid job id specified", 1)
    if given.clusters:
        print(f"CLUSTER: {given.clusters}")
    for job in jobs:
        if given.name in ("", job["name"]) and (given.states == "all" or not job["end"]):
            long = _ENDS[job["end"]][0] if job["end"] else "RUNNING"
            fields = dict.fromkeys(("%i", "%A"), job["id"].strip("[]"))
            fields |= {"%T": long, "%t": long[0], "%u": job["owner"], "%Z": "/home"}
            fields |= dict.fromkeys(("%j", "%.15j"), job["name"])
            print("|".join(fields[field] for field in given.format.split("|")))
    return 0


def _pbs_job(state, id):
    number, _, server = id.partition(".")
    jobs = _known(state, server.removeprefix("server"))
    return next((job for job in jobs if job["id"] == number), None)


def _qstat(state, arguments):
    ids, code = _parse(arguments, switches="-f").ids, 0
    is_torque = state["kind"] == "torque"
    if not ids or ids[0].startswith("@"):
        jobs = [j for j in _known(state, "".join(ids)[1:]) if is_torque or not j["end"]]
        ids = [f"{job['id']}.{job['cluster'] or 'server'}" for job in jobs]
    for id in ids:
        if not (job := _pbs_job(state, id)):
            code = _complain(f"qstat: Unknown Job Id{' Error' * is_torque} {id}", 153)
        elif job["end"] and not is_torque:
            hint = "use -x or -H to obtain historical job information"
            code = _complain(f"qstat: {id} Job has finished, {hint}", 35)
        else:
            print(f"Job Id: {job['id']}.{job['cluster'] or 'server'}")
            print(f"    Job_Name = {job['name']}\n    Job_Owner = {job['owner']}@login")
            print(f"    job_state = {'C' if job['end'] else 'R'}\n    queue = a")
            if job["end"]:
                print(f"    exit_status = { ({'memory': -10, 'time': -11}.get(job['end'], 271)) }")
            if "folder" in job:  # other users' variables are hidden
                print(f"    Variable_List = A=b,\n\tPBS_O_WORKDIR={job['folder']},B=c")
            print()
    return code


def _bjobs(state, arguments):
    given = _parse(arguments, "-J", "-w -a")
    jobs = _known(state)
    if given.ids:
        jobs = [job for job in jobs if job["id"] in given.ids]
    else:
        jobs = [job for job in jobs if "pid" in job and (given.a or not job["end"])]
        jobs = [job for job in jobs if given.J in ("", job["name"])]
    if jobs:
        print("JOBID   USER    STAT  QUEUE      FROM_HOST   EXEC_HOST   JOB_NAME   SUBMIT_TIME")
    for job in jobs:
        name = job["name"] if given.w else f"*{job['name'][-9:]}"
        status = {None: "RUN", "done": "DONE"}.get(job["end"], "EXIT")
        print(f"{job['id']:7} {job['owner']:7} {status:5} a    login    n1    {name} Jan  1 00:00")
    missing = {*given.ids, given.J} - {"", *(job[key] for job in jobs for key in ("id", "name"))}
    for key in missing:
        print(f"Job <{key}> is not found", file=sys.stderr)
    if not jobs and not missing:
        print("No unfinished job found", file=sys.stderr)
    return 255 if missing or not jobs else 0


def _cancel(state, arguments):
    given = _parse(arguments, "--clusters")
    (id,) = given.ids
    job = _pbs_job(state, f"{id}.{given.clusters}" if given.clusters else id)
    if job and not job["end"] and "pid" in job:
        _end(state, job, "cancelled", "KILL")
    elif state["kind"] != "slurm":
        return _complain(f"Request invalid for state of job {id}", 170)
    return 0


def _main(folder, command, *arguments):
    cluster = Cluster(folder)
    with cluster.state() as state:
        if command == "end_job":
            job = state["jobs"][int(os.environ["JOB"]) - FIRST_ID]
            if not job["end"]:
                with suppress(PermissionError):
                    os.setsid()  # to outlive the signal
                _end(state, job, *arguments)
            return 0
        state["calls"].append([command, *arguments])
        faults = state["faults"].get(command)
        fault = faults.pop(0) if faults else None
        if fault == "refused":
            return _complain(f"{command}: error: Socket timed out on send/recv operation", 1)
        submit, _, cancel = COMMANDS[state["kind"]]
        if command == submit:
            return _submit(cluster, state, arguments, fault)
        others = {"squeue": _squeue, "qstat": _qstat, "bjobs": _bjobs, cancel: _cancel}
        return others[command](state, arguments)


if __name__ == "__main__":
    sys.exit(_main(*sys.argv[1:]))
