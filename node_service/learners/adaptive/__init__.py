"""Regressions that learn from a feed. `filter` joins the stages, in this order.

rows         blocks, with screen and guard, and with past, cadence and lags
predicting   forecaster, with mixing, scorecard and intervals; lines
learning     store, and a method's parts: rls, lms or likelihoods; holding and first_rows
the network  shared, pooling and stacked
results      presentation and prediction
checkpoints  upgrade and narrowing
"""
