"""A model of one's own for the particle filter: a level that drifts, read by noisy gauges."""

import onehop


class Tank(onehop.StateModel):
    name = "tank"
    state = ("level",)

    def initial(self, count, random):
        return random.normal(size=(count, 1))

    def move(self, particles, periods, random):
        return particles + 0.1 * periods**0.5 * random.normal(size=particles.shape)

    def log_likelihood(self, particles, row):
        return -(((row[-1] - particles[:, 0]) / 0.5) ** 2) / 2

    def residuals(self, particles, row):
        return (particles - row[-1]) / 0.5
