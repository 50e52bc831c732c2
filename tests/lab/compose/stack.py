"""Real containers for the tests: Docker, each version of Compose, and a running stack."""

import functools
import json
import os
import secrets
import shutil
import subprocess
import urllib.request
from urllib.parse import quote

from tests.support import ROOT, wait_until

USERS = [f"user-{k}" for k in range(1, 6)]
DAEMONS = ["server", "relay", "helper-1", "helper-2", *USERS]
_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def run(*command, env=None, check=True, **options):
    env = os.environ | (env or {})
    done = subprocess.run(command, capture_output=True, text=True, env=env, timeout=500, **options)
    assert not (check and done.returncode), f"{command}\n{done.stdout}{done.stderr}"
    return done


def docker(*arguments, **options):
    return run("docker", *arguments, **options).stdout.strip()


def succeeds(*command):
    return bool(shutil.which(command[0])) and not run(*command, check=False).returncode


def unique_name():
    return f"sppda-test-{secrets.token_hex(4)}"


@functools.cache
def composes():
    """Every Compose on this machine, newest first. .ci/prepare-docker fetches the second."""
    known = [("docker", "compose"), (str(ROOT / "build/compose-v2/docker-compose"),)]
    return [one for one in [*known, ("docker-compose",)] if succeeds(*one, "version")]


def http_open(port, path, token="", method="GET"):
    headers = {"Authorization": f"Bearer {token}"} if token else {}
    request = urllib.request.Request(f"http://127.0.0.1:{port}{path}", None, headers, method=method)
    return _DIRECT.open(request, timeout=90)


def rates(report):
    """The byte counts in the first table of the driver's report."""
    labels = {"theory": "theory", "coded": "coded packets", "repair": "of which repair"}
    lines = [line.strip() for line in report.splitlines()]
    return {
        key: int(next(one for one in lines if one.startswith(label)).split()[-1].replace(",", ""))
        for key, label in labels.items()
    }


class Stack:
    """A Compose file, by default the committed one, under a project name and ports of its own."""

    def __init__(self, compose, file=ROOT / "docker-compose.yml", **settings):
        self.name = unique_name()
        self._own = f"--filter=label=com.docker.compose.project={self.name}"
        self.command = [*compose, "-p", self.name, "-f", str(file)]
        # An empty variable gives the default, whatever a developer's .env file says.
        self.settings = dict.fromkeys(["SPPDA_TRANSPORT", "SPPDA_LIBRARY", "SPPDA_TOKEN"], "")
        self.settings |= {f"SPPDA_GATEWAY_PORT_{k}": "" for k in range(2, 6)}
        self.settings |= {"SPPDA_DASHBOARD_PORT": "0", "SPPDA_GATEWAY_PORT": "0"} | settings

    def __enter__(self):
        return self

    def __exit__(self, *failure):
        logs = self.compose("logs", "--no-color", check=False).stdout
        self.down("--volumes", "--remove-orphans", "--timeout", "1")
        for network in docker("network", "ls", "--quiet", self._own).split():  # other transports'
            self._check_removal(run("docker", "network", "rm", network, check=False))
        print(logs)  # pytest shows it when a test fails
        assert "Traceback" not in logs

    def compose(self, *arguments, **options):
        return run(*self.command, *arguments, env=self.settings, **options)

    def up(self):
        """Start or update every service. Returns the report of the driver, which must succeed."""
        self.compose("up", "--detach")
        return self._report()

    def down(self, *flags):
        self._check_removal(self.compose("down", *flags, check=False))

    def _check_removal(self, done):
        """Docker Engine 20.10 now and then miscounts a network's endpoints, and then cannot remove
        it until the engine restarts. See https://github.com/moby/moby/issues/43286."""
        assert not done.returncode or "has active endpoints" in done.stderr, done.stderr
        assert not docker("ps", "--quiet", self._own), done.stderr

    def drive(self):
        docker("start", self.container("driver"))
        return self._report()

    def _report(self):
        driver = self.container("driver")
        code = docker("wait", driver)
        since = self.inspect("driver")["State"]["StartedAt"]
        logs = run("docker", "logs", "--since", since, driver)
        assert code == "0", logs.stdout + logs.stderr
        return logs.stderr + logs.stdout

    def container(self, service):
        labels = {"project": self.name, "service": service, "oneoff": "False"}
        filters = [f"--filter=label=com.docker.compose.{k}={v}" for k, v in labels.items()]
        return docker("ps", "--all", "--quiet", *filters)

    def inspect(self, service):
        return json.loads(docker("inspect", self.container(service)))[0]

    def port(self, service):
        return docker("port", self.container(service), "8700").rpartition(":")[2]

    def open(self, service, path, method="GET"):
        return http_open(self.port(service), path, self.settings.get("SPPDA_TOKEN"), method)

    def download(self, name):
        return self.open("user-1", f"/files/{quote(name)}")

    def status(self, path="/v1/status"):
        with self.open("server", path) as reply:
            return json.load(reply)

    def wait_for(self, condition):
        return wait_until(lambda: condition(self.status()), 90)

    def sent(self, service):
        """What the kernel has counted out of a container, by network."""
        found = self.inspect(service)
        script = "cd /sys/class/net; for n in eth*; do cat $n/address $n/statistics/tx_bytes; done"
        words = docker("exec", found["Id"], "sh", "-c", script).split()
        by_address = dict(zip(words[::2], map(int, words[1::2]), strict=True))
        return {
            name.removeprefix(f"{self.name}_"): by_address[network["MacAddress"]]
            for name, network in found["NetworkSettings"]["Networks"].items()
        }

    def measured_drive(self, services):
        """The driver's report, and what each service sent on each network meanwhile."""
        before = {service: self.sent(service) for service in services}
        report = self.drive()
        return report, {
            service: {name: size - then[name] for name, size in self.sent(service).items()}
            for service, then in before.items()
        }
