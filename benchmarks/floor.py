"""The transport floor: lockstep rounds a second on a ring of processes that only pass messages."""

import multiprocessing
import time

import zmq


def _relay(place, rounds, ports, barrier, seconds):
    count, context = len(ports), zmq.Context()
    publisher, subscriber = context.socket(zmq.XPUB), context.socket(zmq.SUB)
    ports[place] = publisher.bind_to_random_port("tcp://127.0.0.1")
    barrier.wait()
    neighbours = {(place - 1) % count, (place + 1) % count}
    subscriber.subscribe(bytes([place]))
    for other in neighbours:
        subscriber.connect(f"tcp://127.0.0.1:{ports[other]}")
    envelopes = [bytes([other]) + bytes(128) for other in neighbours]
    for _ in neighbours:
        publisher.recv()
    barrier.wait()
    began = time.perf_counter()
    for _ in range(rounds):
        for envelope in envelopes:
            publisher.send(envelope)
        for _ in envelopes:
            subscriber.recv()
    seconds[place] = time.perf_counter() - began
    barrier.wait()


def floor(count, rounds=20_000):
    shared = multiprocessing.Array("i", count), multiprocessing.Barrier(count, timeout=120)
    seconds = multiprocessing.Array("d", count)
    processes = [
        multiprocessing.Process(target=_relay, args=(place, rounds, *shared, seconds))
        for place in range(count)
    ]
    for process in processes:
        process.start()
    for process in processes:
        process.join()
    return rounds / max(seconds)
