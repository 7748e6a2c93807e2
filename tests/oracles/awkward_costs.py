"""Runs an awkward problem, and judges the result by another library's cost on the pooled rows."""

import itertools
import warnings
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from scipy import linalg, optimize, stats
from sklearn import cluster, mixture

from coordinator.topology import build_topology
from node_service.data.design.design import Batch
from onehop.runtime.simulator import Simulator
from tests.support.awkward import awkward_problem, family_of
from tests.support.simulation import learner_of, make_job

# A run that takes this many real seconds counts as having no end.
DEADLINE = 60


class Judgement(NamedTuple):
    seed: int
    kind: str
    status: str
    # What is wrong with the result. Empty if nothing is.
    fault: str
    used_newton: bool


def simulate(problem):
    kind = problem.learner["kind"]
    has_target = kind not in ("kmeans", "gaussian-mixture")
    sections = problem.sections | {"learner": problem.learner}
    sections["run"] = sections["run"] | {"timeout": DEADLINE}
    sections["data"] = {"target": "y" if has_target else None}
    job = make_job(len(problem.sites), problem.features.shape[1], **sections)
    simulator = Simulator(job, build_topology(job))
    for name, site in zip(job.network.nodes, problem.sites, strict=True):
        target = problem.target[site]
        labels = [f"x{at}" for at in site] if kind == "lmmse" else [str(each) for each in target]
        cross = None if problem.cross is None else problem.cross[site]
        places = list(range(len(site)))
        weights = problem.weights[site]
        batch = Batch(problem.features[site], target, weights, None, labels, cross, places)
        learner = learner_of(job, batch)
        simulator.start(name, learner)
    return simulator.finish()


def judge(seed, method="admm"):
    problem = awkward_problem(seed)
    problem.sections["run"]["method"] = method
    result = simulate(problem)
    kind = problem.learner["kind"]
    if "run.timeout" in result.reason:
        fault = "no end"
    elif result.status != "converged" and "no minimum" not in result.reason:
        fault = f"not converged: {result.reason}"
    else:
        with warnings.catch_warnings(action="ignore"):
            fault = _JUDGES.get(kind, judge_convex)(problem, result)
    return Judgement(seed, kind, result.status, fault, "newton_steps" in result.details)


class _PooledCost:
    """A convex learner's cost in CVXPY, on centred and scaled columns."""

    def __init__(self, problem):
        kept = problem.weights > 0
        features = problem.features[kept]
        self.target = problem.target[kept]
        self.weights = problem.weights[kept]
        self.learner = problem.learner
        self.centre = features[0]
        spread = (features - self.centre).std(axis=0)
        self.spread = np.where(spread > 0, spread, 1.0)
        self.design = np.column_stack([(features - self.centre) / self.spread, np.ones(kept.sum())])
        self.classes = np.unique(self.target)
        is_multinomial = family_of(self.learner) == "bernoulli" and len(self.classes) > 2
        self.model = cp.Variable((self.design.shape[1], len(self.classes) if is_multinomial else 1))
        slopes = cp.vec(cp.multiply(self.model[:-1], 1 / self.spread[:, None]), order="F")
        l2, l1 = self._penalty()
        self.is_penalised = bool(l2 or l1)
        self.penalty = l2 / 2 * cp.sum_squares(slopes) + l1 * cp.norm1(slopes)
        self.predictions = self.design @ self.model

    def _penalty(self):
        learner = self.learner
        kind = learner["kind"]
        if kind == "map":
            scale = learner["prior_scale"]
            return (1 / scale**2, 0) if learner["prior"] == "gaussian" else (0, 1 / scale)
        strength = 1 / learner["C"] if "C" in learner else learner.get("alpha", 0)
        if kind in ("lasso", "elastic-net", "poisson"):
            strength *= self.weights.sum()
        if kind == "huber":
            strength *= 2
        ratio = learner.get("l1_ratio", kind == "lasso")
        return strength * (1 - ratio), strength * ratio

    def _losses(self):
        scores = self.predictions
        target = self.target
        if scores.shape[1] > 1:
            truth = target[:, None] == self.classes
            return cp.log_sum_exp(scores, axis=1) - cp.sum(cp.multiply(truth, scores), axis=1)
        scores = scores[:, 0]
        family = family_of(self.learner)
        if family == "bernoulli":
            margins = cp.multiply(np.where(target == self.classes[-1], 1, -1), scores)
            return cp.pos(1 - margins) if self.learner["kind"] == "svm" else cp.logistic(-margins)
        if family == "poisson":
            saturated = target - target * np.log(np.where(target > 0, target, 1))
            return cp.exp(scores) - cp.multiply(target, scores) - saturated
        return cp.square(scores - target) / 2

    def _value(self):
        if self.learner["kind"] != "huber":
            return float(self.weights @ self._losses().value + self.penalty.value)
        # The scale is profiled out. At zero the loss is 2 epsilon |r|.
        sizes = np.abs(self.target - self.predictions.value[:, 0])

        def at_scale(log):
            inner = np.minimum(sizes, 1.35 * np.exp(log))
            return self.weights @ (np.exp(log) + inner**2 / np.exp(log) + 2.7 * (sizes - inner))

        best = optimize.minimize_scalar(at_scale, bounds=(-40, 20), options={"xatol": 1e-9}).fun
        return float(min(best, 2.7 * self.weights @ sizes) + self.penalty.value)

    def at(self, estimate):
        rows = np.reshape(estimate, (self.model.shape[1], -1)).astype(np.longdouble)
        levels = rows[:, -1] + rows[:, :-1] @ self.centre
        self.model.value = np.column_stack([rows[:, :-1] * self.spread, levels]).T.astype(float)
        return self._value()

    def at_the_mean(self):
        """The cost of a model with no slopes, which gives the scale of the problem."""
        mean = np.average(self.target, weights=self.weights)
        family = family_of(self.learner)
        self.model.value = np.zeros(self.model.shape)
        if family != "bernoulli":
            self.model.value[-1] = np.log(mean) if family == "poisson" else mean
        return self._value()

    def least(self):
        """The lowest cost at any solver's answer. It is evaluated here, so it can be had."""
        shares = self.weights / self.weights.sum()
        if self.learner["kind"] == "huber":
            scale = cp.Variable(nonneg=True)
            inner = cp.Variable(len(shares))
            outer = self.target - self.predictions[:, 0] - inner
            loss = scale + cp.quad_over_lin(cp.multiply(shares**0.5, inner), scale)
            loss += 2.7 * shares @ cp.abs(outer)
        else:
            loss = shares @ self._losses()
        problem = cp.Problem(cp.Minimize(loss + self.penalty / self.weights.sum()))
        values = []
        for solver in ("CLARABEL", "SCS"):
            try:
                problem.solve(solver)
            except cp.SolverError:
                continue
            if self.model.value is not None:
                values.append(self._value())
            if problem.status == "optimal":
                break
        return np.nanmin(values)

    def has_minimum(self):
        """False if a linear program finds a direction that helps some row and harms none."""
        family = family_of(self.learner)
        if self.is_penalised or family == "gaussian":
            return True
        if family == "bernoulli":
            helped = self.design * np.where(self.target == 1, 1, -1)[:, None]
            fixed = self.design[:0]
        else:
            helped = -self.design[self.target == 0]
            fixed = self.design[self.target > 0]
        best = optimize.linprog(
            -helped.sum(axis=0), -helped, 0 * helped[:, 0], fixed, 0 * fixed[:, 0], (-1, 1)
        )
        return best.fun > -1e-6


def judge_convex(problem, result):
    cost = _PooledCost(problem)
    has_minimum = cost.has_minimum()
    if has_minimum != (result.status == "converged"):
        return f"wrong status: {result.status} {result.reason}"
    ours = cost.at(result.estimate)
    least = cost.least()
    scale = cost.at_the_mean()
    allowed = 1e-6 * abs(least) + 1e-7 * scale + 1e-12 if has_minimum else 1e-3
    return "" if ours <= least + allowed else f"wrong model: a cost of {ours} beside {least}"


def _compare(estimate, expected, scale):
    is_near = np.abs(estimate - expected) <= 1e-6 * np.abs(expected) + 1e-9 * scale
    return "" if is_near.all() else f"wrong model: {estimate} beside {expected}"


def _judge_average(problem, result):
    table = np.column_stack([problem.features, problem.target])[problem.weights > 0]
    expected = np.average(table, axis=0, weights=problem.weights[problem.weights > 0])
    return _compare(result.estimate, expected, np.abs(table).max() or 1.0)


def _judge_lmmse(problem, result):
    solved = linalg.solve(problem.features, problem.target, assume_a="pos")
    scale = 1e3 * np.abs(problem.cross.T) @ np.abs(solved)  # the tolerance applies to `solved`
    return _compare(result.estimate, problem.cross.T @ solved, scale)


def _judge_decode(problem, result):
    words = np.array([list(word) for word in problem.learner["codebook"]], int)
    ratios = problem.target.reshape(len(problem.sites), -1).sum(axis=0)
    return _compare(result.estimate, words[np.argmin(words @ ratios)], 1.0)


def _judge_demodulate(problem, result):
    def cost(symbols):
        return problem.weights @ (problem.target - problem.features @ symbols) ** 2

    least = min(cost(each) for each in itertools.product([-1, 1], repeat=3))
    is_likeliest = cost(result.estimate) <= least + 1e-6 * cost(np.zeros(3))
    return "" if is_likeliest else "wrong model: other symbols are likelier"


def _judge_kmeans(problem, result):
    """`converged` promises a local optimum, so scikit-learn must not improve on it from there."""
    origin = problem.features[0]
    rows = problem.features - origin
    centres = np.reshape(result.estimate, (-1, len(origin))) - origin
    ours = ((rows[:, None] - centres) ** 2).sum(axis=2).min(axis=1).sum()
    least = cluster.KMeans(len(centres), init=centres, n_init=1).fit(rows).inertia_
    rounding = 1e-12 * (rows**2).sum() + 1e-28 * (problem.features**2).sum()
    if ours > least * (1 + 1e-6) + rounding:
        return f"wrong model: an inertia of {ours} beside {least}"
    is_warned = any("distinct points" in each for each in result.warnings)
    return "" if is_warned == (len(np.unique(rows, axis=0)) < len(centres)) else "wrong warning"


def _judge_mixture(problem, result):
    """The same, for EM. A collapsed component has no likelihood to compare, but a warning."""
    if any("collapsed" in each or "distinct" in each for each in result.warnings):
        return ""
    origin = problem.features[0]
    units = np.maximum((problem.features - origin).std(axis=0), 1e-3)
    rows = (problem.features - origin) / units
    means = (np.reshape(result.estimate, (-1, len(origin))) - origin) / units
    covariances = np.array(result.details["covariances"]) / np.outer(units, units)
    weights = np.array(result.details["weights"])
    logs = [
        stats.multivariate_normal(mean, stats.Covariance.from_cholesky(root)).logpdf(rows)
        for mean, root in zip(means, np.linalg.cholesky(covariances), strict=True)
    ]
    ours = np.logaddexp.reduce(np.log(weights)[:, None] + logs).mean()
    step = mixture.GaussianMixture(
        len(weights),
        weights_init=weights,
        means_init=means,
        precisions_init=[(each + each.T) / 2 for each in np.linalg.inv(covariances)],
        max_iter=1,
    )
    # scikit-learn has one number where scaled columns need one each.
    step.reg_covar = 1e-6 / units**2 + 1e-12
    step._parameter_constraints = {}
    best = step.fit(rows).score(rows)
    return "" if ours >= best - 1e-4 else f"wrong model: a log-likelihood of {ours} beside {best}"


_JUDGES = {
    "average": _judge_average,
    "lmmse": _judge_lmmse,
    "decode": _judge_decode,
    "demodulate": _judge_demodulate,
    "kmeans": _judge_kmeans,
    "gaussian-mixture": _judge_mixture,
}
