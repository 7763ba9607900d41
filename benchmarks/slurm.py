"""A real one-node Slurm on loopback, with a folder and ports of its own.

It needs Debian's slurmctld, slurmd, slurm-client and munge.
"""

import getpass
import os
import shutil
import socket
import subprocess
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path
from unittest import mock

SLOTS = 8
PROGRAMS = ("munged", "slurmctld", "slurmd", "sbatch")
SEARCHED = os.pathsep.join([*os.get_exec_path(), "/usr/sbin"])


def missing():
    return [program for program in PROGRAMS if shutil.which(program, path=SEARCHED) is None]


def until(condition, seconds=120):
    """The first true value of `condition()`."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"{condition} did not hold within {seconds} s")
        time.sleep(0.1)
    return value


def _free_ports(count):
    with ExitStack() as stack:
        servers = [
            stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)
        ]
        return [server.getsockname()[1] for server in servers]


def _configuration(folder):
    """Jobs in the partition "urgent" pre-empt those in "normal", and memory limits are enforced."""
    host, user = socket.gethostname().partition(".")[0], getpass.getuser()
    controller_port, node_port = _free_ports(2)
    settings = {
        "ClusterName": "trial",
        "SlurmctldHost": f"{host}(127.0.0.1)",
        "SlurmctldPort": controller_port,
        "SlurmdPort": node_port,
        "CommunicationParameters": "NoCtldInAddrAny,NoInAddrAny",
        "SlurmUser": user,
        "SlurmdUser": user,
        "AuthInfo": f"socket={folder}/munge.socket",
        "StateSaveLocation": folder / "controller",
        "SlurmdSpoolDir": folder / "node",
        "SlurmctldPidFile": folder / "controller.pid",
        "SlurmdPidFile": folder / "node.pid",
        "MailProg": "/bin/true",
        # A container has no cgroups to give away, and fewer cores than the node claims.
        "ProctrackType": "proctrack/linuxproc",
        "TaskPlugin": "task/none",
        "MpiDefault": "none",
        "SlurmdParameters": "config_overrides",
        "SelectType": "select/cons_tres",
        "SelectTypeParameters": "CR_CPU_Memory",
        "DefMemPerCPU": 2000,
        "JobAcctGatherType": "jobacct_gather/linux",
        "JobAcctGatherParams": "OverMemoryKill",
        "JobAcctGatherFrequency": "task=2",
        "PreemptType": "preempt/partition_prio",
        "PreemptMode": "CANCEL",
        "ReturnToService": 2,
        # Short waits, since the runs here take seconds.
        "SchedulerParameters": "batch_sched_delay=0,sched_interval=1,sched_min_interval=0",
        "MessageTimeout": 5,
        "KillWait": 2,
        "NodeName": f"{host} NodeAddr=127.0.0.1 CPUs={SLOTS} RealMemory=64000",
    }
    lines = [f"{key}={value}" for key, value in settings.items()]
    lines.append("PartitionName=normal Nodes=ALL PriorityTier=1 Default=YES")
    lines.append("PartitionName=urgent Nodes=ALL PriorityTier=2 MaxTime=2-00:00:00")
    return "\n".join(lines) + "\n"


class Slurm:
    def __init__(self, folder):
        self.folder, self._daemons = folder, {}

    def ask(self, *command):
        """What one of Slurm's commands prints; nothing if it fails."""
        done = subprocess.run(command, cwd=self.folder, capture_output=True, text=True)
        return "" if done.returncode else done.stdout.strip()

    def alive(self, states="pending,running,suspended,completing"):
        return self.ask("squeue", "--noheader", "--format=%i", f"--states={states}").split()

    def known(self):
        """The ids of all jobs, including those that ended in the last five minutes."""
        return self.alive("all")

    def logs(self):
        return "\n".join((self.folder / f"{name}.log").read_text() for name in PROGRAMS[1:3])

    def set_node(self, state):
        node = self.ask("sinfo", "--noheader", "--partition=normal", "--format=%N")
        self.ask("scontrol", "update", f"NodeName={node}", f"State={state}", "Reason=trial")

    def start(self):
        for name in ("controller", "node"):
            (self.folder / name).mkdir()
        key = self.folder / "munge.key"
        key.touch(mode=0o600)
        key.write_bytes(os.urandom(128))
        files = {"key-file": key.name, "socket": "munge.socket", "pid-file": "munge.pid"}
        options = [f"--{option}={self.folder / name}" for option, name in files.items()]
        seed = f"--seed-file={self.folder}/munge.seed"
        self._spawn("munged", "--foreground", "--force", seed, *options)
        until((self.folder / "munge.socket").exists)
        self._spawn("slurmctld", "-D")
        until(lambda: "UP" in self.ask("scontrol", "ping"))
        self._spawn("slurmd", "-D")
        until(lambda: "idle" in self.ask("sinfo", "--noheader", "--format=%t"))

    def stop_controller(self):
        self._end("slurmctld")

    def start_controller(self, forget=False):
        """With `forget`, it knows no earlier job."""
        if forget:
            for path in (self.folder / "controller").glob("job_state*"):
                path.unlink()
            # The node still holds the old jobs, and is drained if it meets one of their ids again.
            with (self.folder / "slurm.conf").open("a") as configuration:
                configuration.write("FirstJobId=1000\n")
        self._spawn("slurmctld", "-D", *["-i"] * forget)
        until(lambda: "UP" in self.ask("scontrol", "ping"))

    def clear(self):
        """End every job of this Slurm."""
        if "slurmctld" not in self._daemons:
            self.start_controller()
        if jobs := self.alive():
            self.ask("scancel", *jobs)
        until(lambda: not self.alive())

    def stop(self):
        try:
            if "slurmd" in self._daemons:
                self.clear()
        finally:
            for name in ("slurmd", "slurmctld", "munged"):
                self._end(name)

    def _spawn(self, program, *arguments):
        with (self.folder / f"{program}.log").open("ab") as log:
            self._daemons[program] = subprocess.Popen(
                [shutil.which(program, path=SEARCHED), *arguments],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )

    def _end(self, program):
        if (daemon := self._daemons.pop(program, None)) is not None:
            daemon.terminate()
            try:
                daemon.wait(20)
            except subprocess.TimeoutExpired:
                daemon.kill()
                daemon.wait()


@contextmanager
def local_slurm():
    """Within the block, Slurm's commands reach this one and no other."""
    # Not among pytest's folders, whose paths can be too long for a socket.
    with tempfile.TemporaryDirectory(prefix="slurm-", ignore_cleanup_errors=True) as name:
        folder = Path(name)
        folder.chmod(0o755)
        (folder / "slurm.conf").write_text(_configuration(folder))
        inherited = [key for key in os.environ if key.startswith(("SLURM_", "SBATCH_", "SQUEUE_"))]
        with mock.patch.dict(os.environ):
            for key in inherited:
                del os.environ[key]
            os.environ["SLURM_CONF"] = str(folder / "slurm.conf")
            slurm = Slurm(folder)
            try:
                slurm.start()
                yield slurm
            finally:
                slurm.stop()
