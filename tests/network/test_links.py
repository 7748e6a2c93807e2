"""What a node does with messages that it should not act on."""

import numpy as np
import pytest
from msgspec.structs import replace

from node_service.solve.engines.follower import decision_body
from node_service.solve.messages import Agreement, Preconditioner, Probe, SolverConfig, Verdict
from node_service.solve.objective import Evaluation
from protocol.codec import decode, encode
from protocol.peer import Envelope
from tests.support.simulation import make_learner, network, pooled_fit, regression, worst_distance

PARTS = regression([20, 30])


def tapped(mode, tamper):
    """A network of two, in which `tamper` turns each message into a list of payloads."""
    simulator = network(PARTS, run={"mode": mode})
    for node in simulator.nodes.values():

        def receive(neighbour, payload, now, deliver=node.receive):
            for each in tamper(decode(payload, Envelope)):
                deliver(neighbour, each, now)

        node.receive = receive
    return simulator


@pytest.mark.parametrize(
    ("reason", "forge"),
    [
        ("malformed", lambda envelope: b"\xc1 not msgpack"),
        ("version", lambda envelope: b"\x92\x01\x90"),
        ("job", lambda envelope: encode(replace(envelope, job=envelope.job + 1))),
        ("sender", lambda envelope: encode(replace(envelope, sender="stranger"))),
        ("stale", lambda envelope: encode(envelope)),
    ],
)
def test_a_bad_envelope_is_counted_and_changes_nothing(reason, forge):
    result = tapped("lockstep", lambda envelope: [encode(envelope), forge(envelope)]).finish()
    clean = network(PARTS, run={"mode": "lockstep"}).finish()
    assert (result.status, result.estimate) == ("converged", clean.estimate)
    assert all(node.dropped.keys() == {reason} for node in result.nodes.values())


def test_envelopes_from_an_earlier_start_are_refused():
    recorded = []
    simulator = tapped("arrival", lambda envelope: recorded.append(envelope) or [encode(envelope)])
    simulator.finish()
    old = [envelope for envelope in recorded if envelope.sender == "n01"]
    simulator.start("n01", make_learner(simulator.job, *PARTS[1]))
    before = simulator.finish()
    for envelope in old:
        simulator.nodes["n00"].receive("n01", encode(envelope), simulator.now)
    simulator.run_for(1)
    after = simulator.result()
    assert after.nodes["n00"].dropped["stale"] > 10
    assert (after.status, after.nodes["n00"].steps) == ("converged", before.nodes["n00"].steps)


WIDE = np.ones(9)


def with_tree_state(update, **changes):
    return replace(update, tree_state=replace(update.tree_state, **changes))


def wide_edge_message(update):
    if update.round > 8 and update.admm and not update.tree_state.is_child:
        return replace(update, admm=replace(update.admm, edge_message=WIDE))
    return None


def wide_request(update, wide):
    decision = update.tree_state.decision
    request, *rest = decode(decision.body, decision_body()) if decision else [None]
    if type(request) is type(wide):
        return with_tree_state(update, decision=replace(decision, body=encode((wide, *rest))))
    return None


def wide_probe(update):
    return wide_request(update, Probe(WIDE))


def wide_model(update):
    return wide_request(update, Verdict("converged", model=WIDE))


def wide_response(update):
    subtotal = update.tree_state.subtotal
    wide = encode(Evaluation(0.0, WIDE).as_totals())
    return subtotal and with_tree_state(update, subtotal=replace(subtotal, totals=wide))


def wide_preconditioner(update):
    if sent := update.tree_state.config:
        wide = Agreement(Preconditioner(WIDE, WIDE, WIDE, 1.0, 0.0))
        body = encode(replace(decode(sent.body, SolverConfig), agreement=wide))
        return with_tree_state(update, config=replace(sent, body=body))
    return None


@pytest.mark.parametrize("mode", ["arrival", "lockstep"])
@pytest.mark.parametrize(
    "spoil", [wide_edge_message, wide_probe, wide_response, wide_preconditioner, wide_model]
)
def test_an_array_of_the_wrong_shape_is_counted_and_the_link_recovers(mode, spoil):
    def tamper(envelope):
        """A later update may overtake a spoilt one, so all are spoilt until one is refused."""
        is_refused = any(node.progress().dropped for node in simulator.nodes.values())
        update = None if is_refused or not envelope.update else spoil(envelope.update)
        return [encode(replace(envelope, update=update or envelope.update))]

    simulator = tapped(mode, tamper)
    result = simulator.finish()
    assert sum(node.dropped.get("shape", 0) for node in result.nodes.values()) == 1
    assert result.status == "converged"
    assert worst_distance(result, pooled_fit(PARTS)) < 1e-6
