# Five nodes learn one model from five live sensors:
#   docker compose -f deploy/docker-compose.yml up -d --build
# Each node has its own keys and state, in volumes that no other node mounts. Three follow a file,
# and east and west subscribe to a broker. West is dial-only.

x-service: &service
  image: ${ONEHOP_IMAGE:-onehop}
  restart: unless-stopped
  depends_on:
    setup:
      condition: service_completed_successfully

x-healthcheck: &healthcheck
  interval: 15s
  timeout: 15s
  start_period: 30s

services:
  # Makes the keys once, and deals them out. It alone runs as root, to hand the volumes over.
  setup:
    image: ${ONEHOP_IMAGE:-onehop}
    build:
      context: ..
      dockerfile: deploy/Dockerfile
      args:
        BASE_IMAGE: ${BASE_IMAGE:-python:3.11-slim}
    user: "0"
    network_mode: none
    entrypoint: [python3, /testbed/setup.py]
    volumes:
      - ./testbed:/testbed:ro
      - coordinator-keys:/keys/coordinator
      - north-keys:/keys/north
      - east-keys:/keys/east
      - south-keys:/keys/south
      - west-keys:/keys/west
      - centre-keys:/keys/centre
      - north-feed:/feeds/north
      - south-feed:/feeds/south
      - centre-feed:/feeds/centre

  # It lets anyone in, and can be reached only from these containers.
  broker:
    image: ${ONEHOP_IMAGE:-onehop}-broker
    build:
      context: testbed
      args:
        BASE_IMAGE: ${BASE_IMAGE:-python:3.11-slim}
    restart: unless-stopped
    volumes: [broker-state:/var/lib/mosquitto]

  # `docker compose exec sensors python3 /testbed/sensors.py spoil north` spoils one,
  # and `mend north` mends it.
  sensors:
    <<: *service
    entrypoint: [python3, /testbed/sensors.py]
    environment:
      # Rows a second for each sensor, and how many in all; 0 is no end.
      RATE: ${RATE:-10}
      ROWS: ${ROWS:-0}
    init: true
    restart: on-failure
    volumes:
      - ./testbed:/testbed:ro
      - north-feed:/feeds/north
      - south-feed:/feeds/south
      - centre-feed:/feeds/centre

  coordinator:
    <<: *service
    command: >-
      coordinator /job.toml --bind tcp://0.0.0.0:7000 --keys /keys --state /state
      --http 0.0.0.0:8000 --http-token-file /keys/http.token
    ports: ["127.0.0.1:${ONEHOP_HTTP_PORT:-8000}:8000"]
    volumes:
      - ./testbed/job.toml:/job.toml:ro
      - coordinator-keys:/keys:ro
      - coordinator-state:/state
    healthcheck:
      <<: *healthcheck
      test: onehop status tcp://127.0.0.1:7000 --json --keys /keys

  north:
    <<: *service
    command: >-
      node --name north --advertise tcp://north:7000 --bind tcp://0.0.0.0:7000
      --coordinator tcp://coordinator:7000 --feed follow:/feed/rows.csv --keys /keys --state /state
    volumes: [north-keys:/keys:ro, north-feed:/feed:ro, north-state:/state]
    healthcheck:
      <<: *healthcheck
      test: onehop status tcp://127.0.0.1:7000 --json --keys /keys --node north

  east:
    <<: *service
    command: >-
      node --name east --advertise tcp://east:7000 --bind tcp://0.0.0.0:7000
      --coordinator tcp://coordinator:7000 --feed mqtt://broker/tele/east/SENSOR --keys /keys --state /state
    volumes: [east-keys:/keys:ro, east-state:/state]
    healthcheck:
      <<: *healthcheck
      test: onehop status tcp://127.0.0.1:7000 --json --keys /keys --node east

  south:
    <<: *service
    command: >-
      node --name south --advertise tcp://south:7000 --bind tcp://0.0.0.0:7000
      --coordinator tcp://coordinator:7000 --feed follow:/feed/rows.csv --keys /keys --state /state
    volumes: [south-keys:/keys:ro, south-feed:/feed:ro, south-state:/state]
    healthcheck:
      <<: *healthcheck
      test: onehop status tcp://127.0.0.1:7000 --json --keys /keys --node south

  west:
    <<: *service
    command: >-
      node --name west --dial-only
      --coordinator tcp://coordinator:7000 --feed mqtt://broker/telegraf/west --keys /keys --state /state
    volumes: [west-keys:/keys:ro, west-state:/state]

  centre:
    <<: *service
    command: >-
      node --name centre --advertise tcp://centre:7000 --bind tcp://0.0.0.0:7000
      --coordinator tcp://coordinator:7000 --feed follow:/feed/rows.csv --keys /keys --state /state
    volumes: [centre-keys:/keys:ro, centre-feed:/feed:ro, centre-state:/state]
    healthcheck:
      <<: *healthcheck
      test: onehop status tcp://127.0.0.1:7000 --json --keys /keys --node centre

volumes:
  broker-state:
  coordinator-keys:
  coordinator-state:
  north-keys:
  north-feed:
  north-state:
  east-keys:
  east-state:
  south-keys:
  south-feed:
  south-state:
  west-keys:
  west-state:
  centre-keys:
  centre-feed:
  centre-state:
