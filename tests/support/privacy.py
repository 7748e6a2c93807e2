"""Simulated jobs on tables, with a record of all that one node receives."""

import numpy as np
import pandas as pd

from node_service.network.totals import decoded, values_of
from node_service.privacy.ledger import Ledger
from node_service.service.loading import load
from node_service.solve.engines.follower import decision_body
from onehop.jobs.plan import plan_from_file
from onehop.runtime.simulator import Simulator
from protocol.codec import decode
from protocol.peer import Envelope
from tests.support.cli import write_job

MASKED = {"privacy": {"masked": True}}


def patients(count, seed=0):
    chance = np.random.default_rng(seed)
    table = pd.DataFrame(
        {
            "age": chance.normal(60, 10, count).round(1),
            "dose": chance.gamma(2, 50, count).round(2),
            "smokes": np.arange(count) % 2,
        }
    )
    score = 0.05 * (table.age - 60) - 0.01 * (table.dose - 100) + table.smokes
    return table.assign(
        ward=np.array(["east", "North", "wést"])[np.arange(count) % 3],
        y=(120 + 10 * score + chance.normal(size=count)).round(3),
        ill=np.where(score + chance.logistic(size=count) > 0.5, "yes", "no"),
        visits=chance.poisson(np.exp(0.5 * score)),
    )


class Recorded(Simulator):
    """The sites are `a`, `b` and so on. `a` is the root.

    Attributes:
        sent: Each update, once, as (sender, recipient, update).
    """

    def __init__(self, folder, tables, policies=(), **sections):
        folder.mkdir(exist_ok=True)
        for name, table in zip("abcdefgh", tables, strict=False):
            table.to_csv(folder / f"{name}.csv", index=False)
        sections["data"] = {"features": ["age", "dose", "smokes"]} | sections.get("data", {})
        self.plan = plan_from_file(write_job(folder, **sections))
        super().__init__(self.plan.job, self.plan.topology)
        self.sent = []
        self._seen = set()
        self._policies = dict(policies)
        self.ledgers = {site.name: Ledger(site.name.encode()) for site in self.plan.sites}
        for name in self.ledgers:
            self.restarters[name] = lambda name=name: self.restart(name)
            self.restart(name)

    def restart(self, name):
        plan = self.plan.with_sites(policy=self._policies.get(name))
        (site,) = (each for each in plan.sites if each.name == name)
        loaded = load(self.job, site, ledger=self.ledgers[name])
        self.start(name, loaded.learner, loaded.row_buffer, loaded.feed or ())

    def transmit(self, sender, recipient, payload, arrival):
        envelope = decode(payload, Envelope)
        if update := envelope.update:
            key = (sender, recipient, envelope.incarnation, update.epoch, update.round)
            if key not in self._seen:
                self._seen.add(key)
                self.sent.append((sender, recipient, update))
        super().transmit(sender, recipient, payload, arrival)

    def answers(self, sender, kind):
        """The values of its subtotals of one kind, each once, with the ask that it answers."""
        states = [update.tree_state for name, _, update in self.sent if name == sender]
        subtotals = {
            each.subtotal.decision_number: each.subtotal for each in states if each.subtotal
        }
        decisions = (update.tree_state.decision for *_, update in self.sent)
        asks = {each.number: decode(each.body, decision_body())[0] for each in decisions if each}
        return [
            (asks.get(number), values_of(decoded(each.totals)))
            for number, each in subtotals.items()
            if kind in (each.kind, None)
        ]

    def payloads(self, kind):
        return [
            (sender, recipient, update.payload.data)
            for sender, recipient, update in self.sent
            if update.payload and update.payload.kind == kind
        ]

    def masked_sums(self):
        return [decoded(data)[""].value for *_, data in self.payloads("masked sum")]
