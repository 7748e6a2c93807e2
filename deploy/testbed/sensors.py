"""Made-up weather sensors. Two publish to the broker, and the others append to a file.

While they run, `sensors.py spoil SITE` turns one's thermometer to Fahrenheit, and `sensors.py mend
SITE` turns it back.
"""

import argparse
import itertools
import json
import os
import random
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

SITES = ("north", "east", "south", "west", "centre")
ROWS_PER_FILE = 100_000
# It holds a file for each site that is spoilt.
SPOILT = Path(tempfile.gettempdir(), "spoilt")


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


def as_measured(site: str, reading: dict[str, float]) -> dict[str, float]:
    if not (SPOILT / site).exists():
        return reading
    return reading | {"temperature": round(1.8 * reading["temperature"] + 32, 2)}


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
            send(client, site, as_measured(site, next(sensor)), count)
        time.sleep(1 / float(os.environ["RATE"]))
    client.publish("sensors/status", "done", qos=1).wait_for_publish()


def spoil_or_mend() -> None:
    parser = argparse.ArgumentParser(description="Spoil or mend a site's thermometer.")
    parser.add_argument("action", choices=["spoil", "mend"])
    parser.add_argument("site", choices=SITES)
    asked = parser.parse_args()
    SPOILT.mkdir(exist_ok=True)
    if asked.action == "spoil":
        (SPOILT / asked.site).touch()
        print(f"The thermometer at {asked.site} now reads in Fahrenheit.")
    else:
        (SPOILT / asked.site).unlink(missing_ok=True)
        print(f"The thermometer at {asked.site} now reads in Celsius.")


if __name__ == "__main__":
    if sys.argv[1:]:
        spoil_or_mend()
    else:
        main()
