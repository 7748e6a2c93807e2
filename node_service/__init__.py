"""The node: it reads its own data, talks to its neighbours, and reaches the pooled model."""
