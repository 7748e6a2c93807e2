"""A real Mosquitto, with a plain port, a TLS port, and one that wants a client certificate."""

import getpass
import queue
import socket
import subprocess
from contextlib import contextmanager

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from tests.support.cli import eventually, free_ports, need
from tests.support.live import connect

PASSWORD = "p@ss/w?rd"
_CERTIFICATE = (
    "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 "
    "-subj /CN={0} -addext subjectAltName=IP:127.0.0.1 -keyout {0}.key -out {0}.crt"
)


class Mosquitto:
    def __init__(self, folder):
        need("mosquitto", "openssl")
        self.folder = folder
        self.port, self.tls_port, self.mutual_port = free_ports(3)
        folder.mkdir()
        commands = [_CERTIFICATE.format(name) for name in ("broker", "stranger")]
        for command in (*commands, f"mosquitto_passwd -c -b passwords sensor {PASSWORD}"):
            subprocess.run(command.split(), cwd=folder, check=True, capture_output=True)
        (folder / "secret").write_text(f"{PASSWORD}\n")
        (folder / "acl").write_text("user sensor\ntopic deny closed/#\ntopic readwrite #\n")

    def start(self, *settings):
        tls = ["certfile broker.crt", "keyfile broker.key"]
        lines = [
            *(f"user {getpass.getuser()}", "password_file passwords", "acl_file acl", *settings),
            *("persistence true", "log_dest file log", "log_type subscribe"),
            f"listener {self.port} 127.0.0.1",
            *(f"listener {self.tls_port} 127.0.0.1", *tls),
            *(f"listener {self.mutual_port} 127.0.0.1", *tls),
            *("cafile broker.crt", "require_certificate true"),
        ]
        (self.folder / "mosquitto.conf").write_text("\n".join(lines) + "\n")
        command = ["mosquitto", "-c", "mosquitto.conf"]
        self.process = subprocess.Popen(command, cwd=self.folder, stderr=subprocess.DEVNULL)
        self._await_main_loop()

    def _await_main_loop(self):
        """Mosquitto 2.0 listens before its main loop starts, and may lose a SIGTERM until then."""
        with connect(self.port) as probe:
            probe.shutdown(socket.SHUT_WR)
            probe.settimeout(60)
            probe.recv(1)  # returns when the loop has seen the end, and closed its side

    def stop(self):
        self.process.terminate()
        self.process.wait(60)

    def restart(self, *settings):
        self.stop()
        self.start(*settings)

    def url(self, topic, tls=False):
        secret = f"password_file={self.folder / 'secret'}"
        if tls:
            trusted = self.folder / "broker.crt"
            return f"mqtts://sensor@127.0.0.1:{self.tls_port}/{topic}?{secret}&ca={trusted}"
        return f"mqtt://sensor@127.0.0.1:{self.port}/{topic}?{secret}"

    def await_subscription(self, topic, count=1):
        eventually(lambda: (self.folder / "log").read_text().count(f" 1 {topic}\n") >= count)

    @contextmanager
    def client(self):
        client = Client(CallbackAPIVersion.VERSION2)
        client.username_pw_set("sensor", PASSWORD)
        client.connect("127.0.0.1", self.port)
        client.loop_start()
        yield client
        client.disconnect()
        client.loop_stop()

    def publish(self, messages, retain=False):
        """Returns once the broker has every (topic, payload)."""
        with self.client() as client:
            sent = [client.publish(*each, qos=1, retain=retain) for each in messages]
            eventually(lambda: sent[-1].is_published())

    @contextmanager
    def listening(self, topic):
        heard = queue.SimpleQueue()
        with self.client() as client:
            client.on_message = lambda _client, _data, message: heard.put(message.payload)
            client.subscribe(topic, 1)
            self.await_subscription(topic)
            yield heard
