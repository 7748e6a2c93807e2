"""Runs a program at each node of a line, with no links in between."""

from node_service.network.communicator import Communicator
from protocol.job import Run


def on_a_line(names, program, **fields):
    """What `program(comm)` returns at each node. The first is the root."""
    comms = {}
    for at, name in enumerate(names):
        parent, children = names[at - 1] if at else None, list(names[at + 1 : at + 2])
        neighbours = [*filter(None, [parent]), *children]
        shape = (len(names) - 1, len(names), 0, True, 1.0, Run())
        comms[name] = Communicator(name, neighbours, parent, children, *shape, **fields)
    running = {name: program(comm) for name, comm in comms.items()}
    heard = dict.fromkeys(names)
    ended = {}
    while not ended:
        rounds = {}
        for name in names:
            try:
                rounds[name] = running[name].send(heard[name])
            except StopIteration as end:
                ended[name] = end.value
        for name, comm in comms.items():
            said = [(other, rounds[other]) for other in comm.neighbours if other in rounds]
            heard[name] = {
                other: each.outgoing[name] for other, each in said if name in each.outgoing
            }
            comm.payloads = {
                other: each.payloads[name].data for other, each in said if name in each.payloads
            }
    assert len(ended) == len(names), "the nodes took different rounds"
    return ended
