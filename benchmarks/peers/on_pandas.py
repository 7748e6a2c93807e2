"""What a user with all the files would write. It prints the coefficients, the intercept last.

usage: python on_pandas.py least-squares|logistic TARGET FEATURE,... FILE...
"""

import json
import sys

import numpy as np
import pandas as pd

kind, target, features, *files = sys.argv[1:]
features = features.split(",")
table = pd.concat(pd.read_csv(each, usecols=[*features, target]) for each in files).dropna()
if kind == "logistic":
    from sklearn.linear_model import LogisticRegression

    model = LogisticRegression(solver="newton-cholesky", tol=1e-8)
    model.fit(table[features], table[target])
    print(json.dumps([*model.coef_[0], *model.intercept_]))
else:
    design = np.column_stack([table[features], np.ones(len(table))])
    print(json.dumps(np.linalg.lstsq(design, table[target])[0].tolist()))
