"""Regressions that learn from a feed. `filter` joins the stages, in this order.

rows         blocks, with past, cadence and lags
wild rows    screen, with stuck, first_changes, and guard with fences and levels
predicting   forecaster, with mixing, scorecard and intervals; lines
learning     learning, with journal and holding; store, and its parts: rls, lms or likelihoods
faults       quarantine, with change_test and baseline, poll and witnesses, and blame
the network  shared, pooling and stacked
results      presentation and prediction
checkpoints  upgrade and narrowing
"""
