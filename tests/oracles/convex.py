"""Raw, unevenly split data for each convex learner, and another library's answer on all of it."""

import warnings

import cvxpy as cp
import numpy as np
import statsmodels.api as sm
from sklearn import linear_model

from tests.support.simulation import regression, stacked, with_ones

SCALES, OFFSETS = np.array([1e3, 1, 1e-2, 30, 1]), np.array([5e4, 0, 0, -200, 3])


def raw_parts(response, seed=0, rows=(150, 3, 40, 0, 90)):
    """`response` draws targets from linear predictions, in which two columns play no part."""
    random, parts = np.random.default_rng(seed), []
    for features, _ in regression(rows, len(SCALES), seed):
        linear = features @ [0.8, -0.6, 0.4, 0, 0] + 0.3
        parts.append((features * SCALES + OFFSETS, response(random, linear)))
    return parts


def gaussian(random, linear):
    return 5 * linear + random.normal(size=len(linear))


def heavy_tailed(random, linear):
    return 5 * linear + random.standard_t(1.5, len(linear))


def counts(random, linear):
    return random.poisson(np.exp(linear / 2)).astype(float)


def overdispersed(random, linear):
    return random.poisson(3 * random.gamma(2, np.exp(linear / 2))).astype(float)


def negative_binomial(features, target):
    mean, spread = features.mean(axis=0), features.std(axis=0)
    model = sm.NegativeBinomial(target, with_ones((features - mean) / spread))
    rough = model.fit(disp=0, maxiter=500).params
    *slopes, level, _ = model.fit(rough, "newton", disp=0).params
    return np.append(slopes / spread, level - slopes / spread @ mean)


def amounts(random, linear):
    return random.gamma(3, np.exp(linear / 2) / 3)


def two_classes(random, linear):
    return (2 * linear + random.logistic(size=len(linear)) > 0).astype(float)


def three_classes(random, linear):
    return np.digitize(2 * linear + random.logistic(size=len(linear)), [-1, 2]).astype(float)


def by_scikit_learn(estimator):
    def fit(features, target):
        # Centring changes only the intercept, and lets its solvers reach their tolerance.
        mean = features.mean(axis=0)
        with warnings.catch_warnings(action="ignore"):
            estimator.fit(features - mean, target)
        slopes = np.atleast_2d(estimator.coef_)
        return np.column_stack([slopes, estimator.intercept_ - slopes @ mean]).ravel()

    return fit


def by_cvxpy(objective):
    """`objective` takes the predictions, the targets and the slopes."""

    def fit(features, target):
        mean, spread = features.mean(axis=0), features.std(axis=0)
        scaled, level = cp.Variable(len(mean)), cp.Variable()
        cost = objective((features - mean) / spread @ scaled + level, target, scaled / spread)
        with warnings.catch_warnings(action="ignore"):
            cp.Problem(cp.Minimize(cost)).solve(
                "CLARABEL", tol_gap_abs=1e-13, tol_gap_rel=1e-13, tol_feas=1e-13
            )
        slopes = scaled.value / spread
        return np.append(slopes, level.value - slopes @ mean)

    return fit


def log_loss(predictions, target):
    return cp.sum(cp.logistic(predictions) - cp.multiply(target, predictions))


def hinge(c):
    return by_cvxpy(
        lambda p, y, s: c * cp.sum(cp.pos(1 - cp.multiply(2 * y - 1, p))) + cp.sum_squares(s) / 2
    )


def huber(features, target):
    """scikit-learn's own objective, which its solver leaves at about 1e-4."""
    from scipy.optimize import root
    from sklearn.linear_model._huber import _huber_loss_and_gradient

    mean, ones = features.mean(axis=0), np.ones(len(target))
    units = np.append(1 / features.std(axis=0), [1, 1])
    rough = linear_model.HuberRegressor(alpha=0, max_iter=1000).fit(
        (features - mean) * units[:-2], target
    )

    def gradient(point):
        return (
            units
            * _huber_loss_and_gradient(point * units, features - mean, target, 1.35, 0.01, ones)[1]
        )

    *slopes, level, _ = (
        units * root(gradient, [*rough.coef_, rough.intercept_, rough.scale_], tol=1e-13).x
    )
    return np.append(slopes, level - slopes @ mean)


TIGHT = {"tol": 1e-13, "max_iter": 100_000}
NEWTON = {"solver": "newton-cholesky", "tol": 1e-13}

# For each: the `[learner]` section, how targets are drawn, and the reference.
CASES = {
    "lasso": (
        {"kind": "lasso", "alpha": 0.3},
        gaussian,
        by_scikit_learn(linear_model.Lasso(0.3, **TIGHT)),
    ),
    "elastic-net": (
        {"kind": "elastic-net", "alpha": 0.3, "l1_ratio": 0.7},
        gaussian,
        by_scikit_learn(linear_model.ElasticNet(0.3, l1_ratio=0.7, **TIGHT)),
    ),
    "logistic": (
        {"kind": "logistic", "C": 5},
        two_classes,
        by_scikit_learn(linear_model.LogisticRegression(C=5, **NEWTON)),
    ),
    "multinomial": (
        {"kind": "logistic"},
        three_classes,
        by_scikit_learn(linear_model.LogisticRegression(**NEWTON)),
    ),
    "sparse logistic": (
        {"kind": "logistic", "C": 0.2, "l1_ratio": 1},
        two_classes,
        by_cvxpy(lambda p, y, s: 0.2 * log_loss(p, y) + cp.norm1(s)),
    ),
    "poisson": (
        {"kind": "poisson", "alpha": 0.01},
        counts,
        by_scikit_learn(linear_model.PoissonRegressor(alpha=0.01, **NEWTON)),
    ),
    "gamma": (
        {"kind": "gamma", "alpha": 0.01},
        amounts,
        by_scikit_learn(linear_model.GammaRegressor(alpha=0.01, **NEWTON)),
    ),
    "tweedie": (
        {"kind": "tweedie", "power": 1.5, "alpha": 0.01},
        counts,
        by_scikit_learn(linear_model.TweedieRegressor(power=1.5, alpha=0.01, **NEWTON)),
    ),
    "negative-binomial": ({"kind": "negative-binomial"}, overdispersed, negative_binomial),
    "huber": ({"kind": "huber", "alpha": 0.01}, heavy_tailed, huber),
    "svm": ({"kind": "svm", "C": 2}, two_classes, hinge(2)),
    "mle": (
        {"kind": "mle", "likelihood": "bernoulli"},
        two_classes,
        by_scikit_learn(linear_model.LogisticRegression(C=np.inf, **NEWTON)),
    ),
    "gaussian prior": (
        {"kind": "map", "likelihood": "poisson", "prior_scale": 0.1},
        counts,
        by_cvxpy(lambda p, y, s: cp.sum(cp.exp(p) - cp.multiply(y, p)) + cp.sum_squares(s) / 0.02),
    ),
    "laplace prior": (
        {"kind": "map", "prior": "laplace", "prior_scale": 0.05, "noise_variance": 4},
        gaussian,
        by_cvxpy(lambda p, y, s: cp.sum_squares(p - y) / 8 + cp.norm1(s) / 0.05),
    ),
}


def case(name, seed=0):
    learner, response, reference = CASES[name]
    parts = raw_parts(response, seed)
    return learner, parts, reference(*stacked(parts))
