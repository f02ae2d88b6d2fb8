"""Hosts on a private network, made of Linux namespaces.

The lab has fresh network, mount and PID namespaces, with a bridge and no route out. Each host has its own
inside that, with a name, an address, a home, and scratch space. The first process of each reads a pipe from
this one, so however the tests end, the kernel ends all that ran there and drops its mounts and links.
"""

import contextlib
import shlex
import subprocess
import tempfile
import time
from pathlib import Path

import psutil

ADDRESSES = {
    name: f"10.77.0.{number}"
    for number, name in enumerate(("login", "head", "node1", "node2", "node3", "spare"), start=1)
}
# As a first process, this reaps orphans and lives until its input closes.
INIT = "echo ready; exec env --ignore-signal=CHLD cat"


def wait_for(condition, what, seconds=240):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"Waited {seconds} s for {what}."
        time.sleep(0.2)
    return value


class Host:
    def __init__(self, name, environment, setup, inside=()):
        self.name, self.environment = name, environment
        script = f"""
            hostname {name}
            ip link set lo up
            mount -t tmpfs tmpfs /dev/shm
            {setup}
            mkdir -p /run/local
            mount -t tmpfs tmpfs /run/local
            mkdir /run/local/home /run/local/tmp
            # Without this file, a Ray head asks cloud metadata addresses where it is.
            echo '{{}}' > /run/local/home/ray_bootstrap_config.yaml
            {INIT}
        """
        fresh = ["unshare", "--net", "--mount", "--uts", "--ipc", "--pid", "--fork", "--mount-proc"]
        self._holder = subprocess.Popen(
            [*inside, *fresh, "sh", "-ec", script],
            env=environment,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        assert self._holder.stdout.readline() == "ready\n", f"Could not make the host {name}."
        self.pid = psutil.Process(self._holder.pid).children(recursive=True)[-1].pid
        self.enter = ["nsenter", f"--target={self.pid}", "--net", "--mount", "--uts", "--ipc", "--pid"]
        self._started = []

    def start(self, *command, **variables):
        """Start a command, with all that it prints going to `.output`."""
        process = Command([*self.enter, *map(str, command)], self.environment | variables)
        self._started.append(process)
        return process

    def run(self, *command, codes=(0,), **variables):
        return self.start(*command, **variables).finish(codes)

    def path(self, path):
        """Return where this host's `path` is seen from outside."""
        return Path(f"/proc/{self.pid}/root{path}")

    def processes(self):
        return self.run("ps", "-e", "-ww", "-o", "args=").splitlines()

    def power_off(self):
        """Kill every process of the host at once."""
        self._holder.communicate()
        for process in self._started:
            process.finish(codes=None)


class Command:
    def __init__(self, command, environment):
        self._file = tempfile.NamedTemporaryFile("a")  # noqa: SIM115
        self._process = subprocess.Popen(
            command, env=environment, stdin=subprocess.DEVNULL, stdout=self._file, stderr=self._file
        )
        self._last = None

    @property
    def output(self):
        return Path(self._file.name).read_text(errors="replace") if self._last is None else self._last

    @property
    def code(self):
        return self._process.poll()

    def finish(self, codes=(0,)):
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._process.wait(400)
        self._last = self.output
        self._file.close()
        assert codes is None or self.code in codes, f"{self._process.args} gave {self.code}:\n{self._last}"
        return self._last

    def until(self, condition, what):
        """Wait for something that must happen while this command runs."""

        def reached():
            assert self.code is None, f"Ended before {what}:\n{self.output}"
            return condition()

        try:
            return wait_for(reached, what)
        except AssertionError:
            print(self.output)
            raise


class Lab:
    """A switch, the user's machine `login`, and the hosts that are added. All of them share /run."""

    def __init__(self, environment):
        names = "".join(f"{address} {name}\n" for name, address in ADDRESSES.items())
        self._switch = Host(
            "switch",
            environment,
            f"""
            mount -t tmpfs tmpfs /run
            echo {shlex.quote("127.0.0.1 localhost" + chr(10) + names)} > /run/hosts
            printf '%s: files\\n' passwd group hosts > /run/nsswitch.conf
            mount --bind /run/hosts /etc/hosts
            mount --bind /run/nsswitch.conf /etc/nsswitch.conf
            ip link add name switch type bridge
            ip link set switch up
            """,
        )
        self._hosts = []
        self.login = self.add("login")

    def add(self, name, hidden=None):
        """Add a host, from which the folder `hidden` looks empty."""
        setup = f"mount -t tmpfs tmpfs {shlex.quote(str(hidden))}" if hidden else ""
        host = Host(name, self._switch.environment, setup, inside=self._switch.enter)
        self._hosts.append(host)
        # Only the network is entered here, so the host's process id means the same as outside.
        link = ["ip", "link", "add", name, "type", "veth", "peer", "name", "eth0", "netns", str(host.pid)]
        subprocess.run(["nsenter", f"--target={self._switch.pid}", "--net", *link], check=True)
        self._switch.run("ip", "link", "set", name, "master", "switch", "up")
        host.run("ip", "address", "add", f"{ADDRESSES[name]}/24", "dev", "eth0")
        host.run("ip", "link", "set", "eth0", "up")
        return host

    def close(self):
        for host in (*self._hosts, self._switch):
            host.power_off()
