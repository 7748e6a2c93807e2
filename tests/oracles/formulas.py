"""Sites with columns of every kind, and statsmodels' fit of a formula to their pooled rows."""

import warnings

import numpy as np
import pandas as pd
import patsy
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import onehop

# The settings of each family, with no penalty.
LEARNERS = {
    "gaussian": {"learner": "least-squares"},
    "binomial": {"learner": "logistic", "C": float("inf")},
    "poisson": {"learner": "poisson", "alpha": 0},
    "gamma": {"learner": "gamma", "alpha": 0},
    "tweedie": {"learner": "tweedie", "power": 1.4, "alpha": 0},
    "negative binomial": {"learner": "negative-binomial"},
}
_FAMILIES = {
    "binomial": sm.families.Binomial(),
    "poisson": sm.families.Poisson(),
    "gamma": sm.families.Gamma(sm.families.links.Log()),
    "tweedie": sm.families.Tweedie(var_power=1.4),
}


def clinics(counts=(260, 180, 220), seed=0, apart=0.0):
    """The last site has no west ward. The sites' levels and slopes lie about so far `apart`."""
    random = np.random.default_rng(seed)
    frames = {}
    for at, count in enumerate(counts):
        seconds = np.sort(random.integers(300 * 86_400, size=count))
        frame = pd.DataFrame(
            {
                "x": random.lognormal(0.1 * at, 0.5, count),
                "h": random.normal(170, 10, count),
                "z": random.normal(size=count),
                "age": random.integers(5, 90, count),
                "sex": random.choice(["F", "M"], count),
                "ward": random.choice(
                    ["east", "north", "west"][: 3 - (at == len(counts) - 1)], count
                ),
                "stage": random.integers(1, 5, count),
                "smokes": random.random(count) < 0.4,
                "years": random.uniform(0.5, 4, count),
                "t": pd.Timestamp("2026-01-05") + pd.to_timedelta(seconds, "s"),
                "w": random.uniform(0.5, 2, count),
            }
        )
        score = 0.5 * np.log(frame.x) + 0.3 * frame.z + 0.3 * (frame.sex == "M") + 0.1 * frame.stage
        score += apart * (random.normal() + 0.3 * random.normal() * frame.z)
        claims = random.poisson(np.exp(score) * frame.years / 2)
        frames[f"site{at}"] = frame.assign(
            y=10 + 2 * score + random.normal(size=count),
            ill=(score + random.logistic(size=count) > 0.5).astype(int),
            events=random.poisson(np.exp(score) * frame.years),
            visits=random.poisson(random.gamma(2, np.exp(score) * frame.years)),
            cost=random.gamma(3, np.exp(score)),
            claim=random.gamma(2 * claims + 1e-300, 3) * (claims > 0),
        )
    return frames


def pooled(frames):
    return pd.concat((each.assign(site=name) for name, each in frames.items()), ignore_index=True)


def fit(frames, formula, family="gaussian", simulate=True, data=None, job=None, **settings):
    job = {"data": data or {}} | (job or {})
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return onehop.fit(
            frames, formula=formula, simulate=simulate, job=job, **LEARNERS[family] | settings
        )


def poly(x, degree):
    """R's, which patsy lacks."""
    q, r = np.linalg.qr(np.vander(x - x.mean(), degree + 1, increasing=True))
    return (q * np.sign(np.diag(r)))[:, 1:]


def reference(table, formula, family="gaussian", offset=None, **options):
    scope = vars(np) | {"np": np, "pd": pd, "poly": poly}
    del scope["__builtins__"]
    given = {"eval_env": patsy.EvalEnvironment([scope])}
    if offset is not None:
        given["offset"] = offset
    with warnings.catch_warnings(action="ignore"):
        if family == "negative binomial":
            model = smf.negativebinomial(formula, table, **given)
            return model.fit(model.fit(disp=0, maxiter=2_000).params, "newton", disp=0, **options)
        if family == "gaussian" and offset is None:
            return smf.ols(formula, table, **given).fit(**options)
        family = _FAMILIES.get(family, sm.families.Gaussian())
        model = smf.glm(formula, table, family=family, **given)
        start = np.linalg.lstsq(
            model.exog, np.full(len(model.exog), family.link(model.endog.mean()))
        )
        rough = model.fit(start[0], method="bfgs").params
        exact = model.fit(rough, method="newton", tol=1e-13).params
        # Only this method gives the expected Hessian, and from afar it may diverge.
        return model.fit(exact, maxiter=2, **options)


def intercept_last(values):
    """statsmodels' coefficients or errors, in onehop's order."""
    values = values.drop("alpha", errors="ignore")
    return np.roll(values, -1) if "Intercept" in values else values.to_numpy()


def assert_same_fit(model, expected, table):
    assert model.status == "converged"
    assert_allclose(model.predict(table), expected.predict(), rtol=1e-5, atol=1e-7)
    # A column of truth values is a category to statsmodels, and so comes earlier.
    errors = model.details["standard_errors"], intercept_last(expected.bse)
    assert_allclose(*np.sort(errors), rtol=1e-5)
    assert_allclose(model.details["metrics"]["aic"], expected.aic, rtol=1e-7)
    assert model.details["metrics"]["rows"] == expected.nobs
