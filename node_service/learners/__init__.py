"""The mathematics. A learner is a `Spec`, the parts that it builds, and a line in the registry."""
