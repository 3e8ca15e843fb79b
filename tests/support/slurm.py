"""A real SLURM of one node, all on loopback."""

import os
import shutil
import socket
import subprocess
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path

from tests.support.shell import wait_for

PROGRAMS = ("munged", "slurmctld", "slurmd", "sbatch")
CAN_START = all(map(shutil.which, PROGRAMS)) and os.geteuid() == 0


def _free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def _configuration(folder):
    """The node claims more than the machine has, so that jobs can ask what real ones would."""
    host = socket.gethostname().partition(".")[0]
    settings = {
        "ClusterName": "tests",
        "SlurmctldHost": f"{host}(127.0.0.1)",
        "CommunicationParameters": "NoInAddrAny,NoCtldInAddrAny",
        "SlurmUser": "root",
        "AuthInfo": f"socket={folder}/munge.socket",
        "ProctrackType": "proctrack/linuxproc",
        "SelectType": "select/cons_tres",
        "SelectTypeParameters": "CR_CPU",
        "SchedulerParameters": "batch_sched_delay=0,sched_interval=1",
        "KillWait": 2,
        "SlurmdParameters": "config_overrides",
        "StateSaveLocation": folder,
        "SlurmdSpoolDir": folder,
        "NodeName": f"node NodeHostname={host} NodeAddr=127.0.0.1 CPUs=32 RealMemory=99000",
        "PartitionName": "short Nodes=node Default=YES",
    }
    for daemon in ("Slurmctld", "Slurmd"):
        settings |= {f"{daemon}Port": _free_port(), f"{daemon}PidFile": f"{folder}/{daemon}.pid"}
    lines = [f"{key}={value}" for key, value in settings.items()]
    return "\n".join([*lines, "PartitionName=held Nodes=node State=DOWN", ""])


def ask(*command):
    return subprocess.run(command, capture_output=True, text=True).stdout.splitlines()


@contextmanager
def one_node(monkeypatch):
    """Its partition `held` takes jobs, but starts none."""
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        (folder / "slurm.conf").write_text(_configuration(folder))
        (folder / "key").write_bytes(os.urandom(64))
        monkeypatch.setenv("SLURM_CONF", str(folder / "slurm.conf"))

        def start(*command):
            log = stack.enter_context((folder / f"{command[0]}.log").open("w"))
            process = stack.enter_context(subprocess.Popen(command, stdout=log, stderr=log))
            stack.callback(process.terminate)

        files = [f"--{name}-file={folder / name}" for name in ("key", "pid", "seed")]
        start("munged", "--foreground", "--force", f"--socket={folder}/munge.socket", *files)
        wait_for((folder / "munge.socket").exists)
        start("slurmctld", "-D")
        start("slurmd", "-D", "-N", "node")
        wait_for(lambda: ask("sinfo", "-h", "-p", "short", "-o", "%t") == ["idle"])
        stack.callback(wait_for, lambda: not ask("squeue", "-h"))
        stack.callback(ask, "scancel", "--me")
        yield
