"""Expectile regression: least squares that minds errors on one side more."""

import numpy as np

import onehop


class Expectile(onehop.Loss):
    kind = "expectile"
    level: float = 0.9

    def value_and_gradient(self, model, features, target):
        residuals = target - features @ model
        weighted = np.where(residuals > 0, self.level, 1 - self.level) * residuals
        return weighted @ residuals, -2 * weighted @ features
