"""The parser: what it refuses, what it cannot reach, and that every path makes one design."""

import random
import re
import sys

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from node_service.data.design.design import Design
from node_service.data.design.formula.parser import parse_expression
from node_service.data.design.formula.terms import parse_formula
from node_service.data.design.stated import spelt_out
from node_service.data.feeds.address import Address
from node_service.learners.jobs import design_of
from node_service.service.batch_file import BatchFile
from node_service.service.intake import Intake
from node_service.service.loading import load
from node_service.service.site import Site
from node_service.solve.learner import Learner, Setup
from onehop.jobs.plan import job_of
from onehop.results.prediction import design_rows, predictor_of
from protocol.errors import InputError
from protocol.job import Data
from protocol.result import Result
from tests.oracles.formulas import clinics

TOKENS = [
    *[
        "x",
        "z",
        "g",
        "t",
        "~",
        "~",
        "+",
        "+",
        "-",
        "*",
        ":",
        "/",
        "**",
        "^",
        "(",
        "(",
        ")",
        ")",
        "[",
        "]",
        "{",
        "}",
        ",",
        ",",
        "=",
        "==",
        "!=",
        "<",
        ">=",
        "&",
        "|",
        "%",
        "//",
        ".",
        "`",
        "'",
        "0",
        "1",
        "2",
        "-1",
        "1e999",
    ],
    *[
        "and",
        "or",
        "not",
        "in",
        "True",
        "None",
        "'a'",
        "'2026-01-01'",
        "`a",
        "b`",
        "é",
        "\\",
        "\x00",
        '"',
        "1e-320",
        "inf",
        "df=",
        "tz=",
        "levels=",
    ],
    *(
        f"{name}("
        for name in [
            "log",
            "I",
            "C",
            "Q",
            "bs",
            "poly",
            "cut",
            "merge",
            "cycle",
            "hour",
            "offset",
            "where",
            "center",
        ]
    ),
    *["Treatment(", "round(", "clip(", "isna(", "np.exp(", "standardize(", "__import__(", "x.real"],
]
SEEDS = [
    "y ~ log(x) * g + I(z ** 2) + C(g, Treatment('a')) + offset(log(x))",
    "I(y > 0) ~ bs(x, knots=[1, 2], lower_bound=0, upper_bound=9) + poly(z, 2, raw=True) - 1",
    "y ~ cut(x, [0, 1, inf], labels=['a', 'b']):merge(g, {'c': ['a', 'b']}) + round(z, 1)",
    "y ~ (x + z + hour(t, tz='UTC')) ** 2 + cycle(t, 'day', 2) + where(g in ['a'], clip(x,0,1), 2)",
]


def mutant(chance):
    if chance.random() < 0.2:
        return "y ~ " + " ".join(chance.choices(TOKENS, k=chance.randint(1, 12)))
    words = re.findall(r"'[^']*'|\w+\(?|\*\*|\S", chance.choice(SEEDS))
    for _ in range(chance.randint(1, 3)):
        at = chance.randrange(len(words))
        words[at : at + chance.randint(0, 2)] = chance.choices(TOKENS, k=chance.randint(0, 2))
    return " ".join(words)


def test_any_text_is_refused_or_gives_a_design():
    chance = random.Random(0)
    cells = np.array([0, 1, -1, 2.5, np.nan, 1e100, 1.8e9])
    accepted = 0
    for _ in range(6_000):
        try:
            data = spelt_out(Data(formula=(text := mutant(chance))))
            design = Design.of(data).with_target(data)
            if design.pooled_calls():
                continue
            codes = dict.fromkeys(design.readings.vocabulary, ("a", "b"))
            columns = [cells % 2 // 1 if name in codes else cells for name in design.inputs]
            values = np.array(columns).reshape(-1, len(cells)).T
            design = design.extended(values[:2][:0], codes).fitted({}, data)
            features = design.transform(values, codes).features
        except InputError:
            continue
        accepted += 1
        assert features.shape == (len(cells), len(design.names)), text
        assert not np.isinf(features).any(), text
    assert accepted > 200


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("y ~ " + "log(" * 60 + "x" + ")" * 60, "limit"),
        ("y ~ " + "(" * 9_000 + "x" + ")" * 9_000, "limit"),
        ("y ~ I(" + "-" * 9_000 + "x)", "limit"),
        ("y ~ I(" + " + ".join(["x"] * 3_000) + ")", "limit"),
        ("y ~ " + " + ".join(["x"] * 9_000), "limit"),
        ("y ~ " + " * ".join(f"x{at}" for at in range(40)), "limit"),
        ("y ~ (" + " + ".join(f"x{at}" for at in range(400)) + ") ** 5", "limit"),
        ("y ~ a:b:c:d:e:f:g", "6 factors"),
        ("y ~ I(" + " + ".join(["x"] * 60) + ")", "50 levels"),
        ("y ~ I(" + " * ".join(["(" + " + ".join(["x"] * 25) + ")"] * 25) + ")", "500 operations"),
        ("y ~ x - zz", "no term 'zz' to remove"),
        ("y ~ x + (z - 1)", "outside the brackets"),
        ("y ~ poly(x, 1000000)", "degree"),
        ("y ~ x ** 2", "write I"),
        ("y ~ x + (1 | site)", "data.local"),
        ("y ~ lgo(x)", "log"),
    ],
    ids=lambda text: text[:20],
)
def test_a_formula_past_a_limit_is_refused(text, words):
    with pytest.raises(InputError, match=words):
        parse_formula(text)


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os').system('true')",
        "open('/etc/hostname')",
        "x.__class__()",
        "log(x).real",
        "np.load('a')",
        "np.log.__call__(x)",
        "x[0]",
        "eval('1')",
        "(lambda: x)()",
        "hour(x, tz='../../etc/hostname')",
        "C(x, __class__=1)",
        "bs(x, 4, check=1)",
    ],
)
def test_a_formula_reaches_no_attribute_file_or_import(text):
    with pytest.raises(InputError):
        parse_expression(text)


def test_a_dotted_name_is_only_a_columns_name():
    before = set(sys.modules)
    assert parse_expression("os.environ + x.__class__").columns == ("os.environ", "x.__class__")
    assert set(sys.modules) == before


FACTORS = {
    "x": "x",
    "log(x)": "np.log(x)",
    "sqrt(z)": "np.sqrt(z)",
    "I(h / age)": "I(h / age)",
    "sex": "sex",
    "C(stage)": "C(stage, levels=[1, 2, 3, 4])",
    "ward": "C(ward, levels=['east', 'north', 'west'])",
    "I(age > 40)": "C(age > 40, levels=[False, True])",
    "hour(t)": "t.dt.hour",
    "bs(h, knots=[170], lower_bound=100, upper_bound=240)": (
        "bs(h, knots=[170], lower_bound=100, upper_bound=240)"
    ),
}
FILTERS = ["age >= 18", "ward != 'east' and years < 3", "smokes or z > 0", "stage not in [2]"]
LEVELS = {"sex": ["F", "M"], "stage": [1, 2, 3, 4], "ward": ["east", "north", "west"]}


class Keeper(Learner):
    def __init__(self, setup):
        super().__init__(setup)
        self.blocks = []

    def add(self, batch):
        self.blocks.append(batch.features[:, self.setup.design.places_in(batch.design)])


def from_a_batch_file(job, site):
    keeper = Keeper(Setup(job, design_of(job)))
    Intake(BatchFile(job, site, keeper.setup.design, keeps_blocks=False), keeper).run()
    return np.vstack(keeper.blocks)


def whole(rows):
    return rows[~np.isnan(rows).any(axis=1)]


@pytest.mark.parametrize("seed", range(40))
def test_a_file_a_replay_and_predict_make_patsys_design(tmp_path, seed):
    chance = random.Random(seed)
    terms = [
        chance.sample(list(FACTORS), chance.randint(1, 3)) for _ in range(chance.randint(1, 4))
    ]
    signs = [chance.choice(":*") for _ in terms]
    start = chance.choice(["", "0 + "])

    def right_side(spelling):
        return start + " + ".join(
            sign.join(map(spelling, x)) for sign, x in zip(signs, terms, strict=True)
        )

    (table,) = clinics([80], seed).values()
    table["ward"] = np.resize(LEVELS["ward"], 80)
    table.to_csv(path := tmp_path / "a.csv", index=False)
    data = {"formula": f"y ~ {right_side(str)}", "where": chance.choice(FILTERS)}
    used = parse_formula(data["formula"]).features
    data["levels"] = {name: each for name, each in LEVELS.items() if name in used}
    job, stream = (job_of({"learner": {"kind": x}, "data": data}) for x in ("ridge", "rls"))
    site = Site("a", Address("file", path))
    design = design_of(job)

    batch = from_a_batch_file(job, site)
    replay = whole(
        np.vstack([ticks.values[:, : len(design.names)] for ticks in load(stream, site).feed])
    )
    names = [*design.names, *["intercept"] * job.data.intercept]
    saved = Result(
        status="converged",
        parameters=names,
        estimate=[0.0] * len(names),
        details={"design": design.state()},
        data=job.data,
    )
    (rows,) = design_rows(saved, path, predictor_of(saved))
    assert_array_equal(replay, batch)
    assert_array_equal(whole(rows.batch.features[~rows.is_filtered]), batch)

    kept = pd.read_csv(path, parse_dates=["t"]).query(data["where"])
    with np.errstate(invalid="ignore"):
        theirs = patsy.dmatrix(right_side(FACTORS.get), kept, return_type="dataframe")
    assert_allclose(batch, theirs.drop(columns="Intercept", errors="ignore"), atol=1e-9)
