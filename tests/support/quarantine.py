"""What the tests of the quarantine share."""

from tests.support.streams import sensors

RLS = {"kind": "rls"}


def spoilt(nodes=3, rows=450, bad=slice(200, None), size=5.0, **more):
    """The last node's target is off by ten times its noise."""
    feeds = sensors(nodes, rows, width=2, **more)
    feeds[-1][1][bad] += size
    return feeds


def told(network):
    return [(each.node, each.kind, each.state) for each in network.alarms()]


def accounted(node):
    return node.rows + node.skipped + node.set_aside + node.quarantined
