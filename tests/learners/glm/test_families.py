"""What the fit assumes of every `Likelihood`, and what one of a contributor's own gets from it."""

import numpy as np
import pytest
import statsmodels.api as sm

from node_service.learners import registry
from node_service.learners.glm.families.gamma import Gamma
from node_service.learners.glm.family import Likelihood
from node_service.learners.glm.learner import spec_of_family
from protocol.errors import InputError
from tests.support.frames import design, fit, pooled, sites
from tests.support.simulation import with_ones

SITES = sites()
TABLE = pooled(SITES)
X = with_ones(design(TABLE))


def built_in(base=Likelihood):
    for each in base.__subclasses__():
        if each.__module__.startswith("node_service") and "derivatives" in vars(each):
            yield each
        yield from built_in(each)


for kind in registry.LEARNERS:
    registry.spec_of(kind)
FAMILIES = [each() for each in built_in()]


def check_derivatives(family):
    targets = np.array([-30, -1, 0, 0.01, 0.5, 1, 2, 40.0])
    with np.errstate(all="ignore"):
        scores = np.linspace(-5, 5, 40)
        scores = scores[np.isfinite(family.mean(scores))]
    assert len(scores) > 10
    for target in targets[family.is_possible(targets)]:
        below, at, above = (
            np.array(family.derivatives(scores + step, np.full(len(scores), target)))
            for step in (-1e-5, 0, 1e-5)
        )
        np.testing.assert_allclose((above - below)[:2] / 2e-5, at[1:], rtol=1e-5, atol=1e-6)
        assert (at[2] >= 0).all(), "not convex, so a local minimum could be called converged"


@pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.name)
def test_the_loss_is_convex_and_has_the_stated_derivatives(family):
    check_derivatives(family)


def test_a_loss_that_is_not_convex_is_noticed():
    class InverseGaussian(Gamma):
        def derivatives(self, scores, target):
            e = np.exp(-scores)
            return (target * e - 1) ** 2 / (2 * target), e - target * e**2, 2 * target * e**2 - e

    with pytest.raises(AssertionError, match="not convex"):
        check_derivatives(InverseGaussian())


class Tweedie(Likelihood):
    """With a link that falls, a name of two words, and no closed form for its density."""

    name = "compound Poisson"
    dispersion = None

    def mean(self, scores):
        return np.exp(-scores)

    def link(self, means):
        return -np.log(means)

    def derivatives(self, scores, target):
        root = np.exp(-scores / 2)
        loss = 2 * target / root + 2 * root - 4 * np.sqrt(target)
        return loss, target / root - root, (root + target / root) / 2


@pytest.fixture
def tweedie(monkeypatch):
    spec = spec_of_family(Tweedie())
    monkeypatch.setattr(registry, "_built_in", lambda kind: spec)
    return lambda frames=SITES, **options: fit(frames, "visits", learner="gamma", **options)


def test_a_family_with_no_density_has_errors_and_intervals_but_no_likelihood(tweedie):
    model = tweedie(alpha=0)
    expected = sm.GLM(TABLE.visits, X, sm.families.Tweedie(var_power=1.5)).fit(tol=1e-12)
    np.testing.assert_allclose(model.details["standard_errors"], expected.bse, rtol=1e-5)
    metrics = model.details["metrics"]
    assert metrics["deviance"] == pytest.approx(expected.deviance)
    assert metrics["pearson_chi2"] == pytest.approx(expected.pearson_chi2, rel=1e-5)
    assert not {"aic", "log_likelihood"} & set(metrics)
    ends = model.predict_interval(TABLE)
    found = np.column_stack([ends["mean_lower"], ends["mean_upper"]])
    np.testing.assert_allclose(found, expected.get_prediction(X).conf_int(), rtol=1e-2)


def test_its_scoring_is_one_word(tweedie):
    scoring = tweedie(alpha=[1, 0.1]).details["cross_validation"]["scoring"]
    assert scoring == "neg_mean_compound_poisson_deviance"


def test_targets_that_are_all_zero_are_named(tweedie):
    with pytest.raises(InputError, match="every target is zero, so there is no compound Poisson"):
        tweedie([each.assign(visits=0) for each in SITES])
