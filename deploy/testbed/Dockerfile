# The testbed's MQTT broker, on any base that is built on Debian.
ARG BASE_IMAGE=python:3.11-slim
FROM ${BASE_IMAGE}
RUN test -x /usr/sbin/mosquitto || (apt-get update && apt-get install -y --no-install-recommends mosquitto)
COPY mosquitto.conf /testbed.conf
USER mosquitto
ENTRYPOINT ["/usr/sbin/mosquitto", "-c", "/testbed.conf"]
