"""Three real NATS nodes on loopback, run from the configuration that we ship."""

import os
import subprocess
import tempfile
from pathlib import Path

from tests.support.broker import find_program, free_port, wait_for_port

NATS = find_program("nats-server")
DEPLOY = Path(__file__).parents[2] / "deploy"


class Cluster:
    def __init__(self):
        self.ports = [free_port() for _ in range(3)]  # for MQTT
        self.processes = {}
        self._route_ports = [free_port() for _ in range(3)]
        self._folder = tempfile.TemporaryDirectory(prefix="nats-")

    def __enter__(self):
        try:
            for node in range(3):
                self.start(node)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        for node in self.processes:
            self.kill(node)
        self._folder.cleanup()

    def url(self, first=0):
        """Every node, starting with the one that is to be tried first."""
        ports = self.ports[first:] + self.ports[:first]
        return "mqtt://" + ",".join(f"127.0.0.1:{port}" for port in ports)

    def start(self, node):
        variables = {
            "NATS_NAME": f"node-{node + 1}",
            "NATS_STORE": f'"{self._folder.name}/{node}"',
            "NATS_LISTEN": f'"127.0.0.1:{free_port()}"',
            "NATS_MQTT_LISTEN": f'"127.0.0.1:{self.ports[node]}"',
            "NATS_CLUSTER_LISTEN": f'"127.0.0.1:{self._route_ports[node]}"',
        }
        for number, port in enumerate(self._route_ports, 1):
            variables[f"NATS_ROUTE_{number}"] = f'"nats://127.0.0.1:{port}"'
        command = [NATS, "-c", DEPLOY / "nats.conf", "-l", f"{self._folder.name}/{node}.log"]
        self.processes[node] = subprocess.Popen(command, env=os.environ | variables)
        wait_for_port(self.ports[node], self.processes[node])

    def kill(self, node):
        self.processes[node].kill()
        self.processes[node].wait()
