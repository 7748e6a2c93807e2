"""Made-up weather sensors. Two publish to the broker, and the others append to a file."""

import itertools
import json
import os
import random
import time
from collections.abc import Iterator
from pathlib import Path

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

SITES = ("north", "east", "south", "west", "centre")
ROWS_PER_FILE = 100_000


def readings(site: str) -> Iterator[dict[str, float]]:
    number = SITES.index(site)
    gauss = random.Random(number).gauss
    while True:
        temperature = gauss(10 + 3 * number, 4)
        pressure = gauss(101_300, 700)
        traffic = gauss(500 * number + 1000, 300)
        pollutant = 60 - 0.8 * temperature + 0.004 * (pressure - 101_300) + 0.012 * traffic
        yield {
            "temperature": round(temperature, 2),
            "pressure": round(pressure),
            "traffic": round(traffic),
            "pollutant": round(gauss(pollutant, 3), 2),
        }


def send(client: Client, site: str, reading: dict[str, float], count: int) -> None:
    if site == "east":  # nested, as Tasmota does
        payload = {"AIR": {name.title(): value for name, value in reading.items()}}
        client.publish("tele/east/SENSOR", json.dumps(payload), qos=1)
    elif site == "west":  # line protocol, as Telegraf does
        fields = ",".join(f"{name}={value}" for name, value in reading.items())
        client.publish("telegraf/west", f"air,host=west {fields} {time.time_ns()}", qos=1)
    else:
        path = Path("/feeds", site, "rows.csv")
        if count and count % ROWS_PER_FILE == 0:
            path.replace(path.with_name("rows.csv.1"))
        header = "" if path.exists() else ",".join(reading) + "\n"
        with path.open("a") as file:
            file.write(header + ",".join(map(str, reading.values())) + "\n")


def main() -> None:
    client = Client(CallbackAPIVersion.VERSION2)
    client.connect_async("broker")
    client.loop_start()
    sensors = {site: readings(site) for site in SITES}
    rows = int(os.environ["ROWS"])
    for count in range(rows) if rows else itertools.count():
        for site, sensor in sensors.items():
            send(client, site, next(sensor), count)
        time.sleep(1 / float(os.environ["RATE"]))
    client.publish("sensors/status", "done", qos=1).wait_for_publish()


if __name__ == "__main__":
    main()
