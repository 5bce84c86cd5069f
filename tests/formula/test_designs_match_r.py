import numpy as np
import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from smr_client.design.design_info import DesignInfo
from smr_client.design.frames import Model, frame_of
from smr_client.design.survey import join_surveys, survey_frame
from smr_common.protocol.agreement import agree
from smr_common.protocol.job import Job
from smr_common.protocol.options import make_fit
from smr_common.protocol.wire.jobs import open_job, sign_job
from support import R, r_data
from tests.harness.in_process import piece_of

PIECE = piece_of(r_data())


def design_of(formula):
    model = Model(make_fit(formula), "here")
    frame = frame_of(model, PIECE)
    survey = join_surveys([survey_frame(model, frame, 200)])
    design = DesignInfo(model, agree(model.fit, {"here": survey.description(1, 0)}, 1), survey, 3)
    return design.layout.names, design.matrix(design.rows(frame))


@pytest.mark.parametrize("expected", R["designs"], ids=lambda design: design["formula"])
def test_names_order_and_values_are_those_of_model_matrix(expected):
    names, matrix = design_of(expected["formula"])
    x = matrix.dense_rows()[:, :-1]
    assert list(names) == expected["names"]
    assert len(x) == expected["rows"]
    assert np.cos(np.arange(1, len(x) + 1)) @ x == pytest.approx(expected["sums"], rel=1e-8, abs=1e-8)


def test_every_formula_survives_the_wire():
    key = Ed25519PrivateKey.generate()
    for design in R["designs"]:
        job = Job(b"", "ada", ("a",), 1, make_fit(design["formula"], weights="w", where="!is.na(z) & a != 'x'"))
        assert open_job(sign_job(job, key).envelope).job == job


@pytest.mark.parametrize("cells_a_call", [1, 10**9])
@pytest.mark.parametrize("formula", ["y ~ g * x + a", "y ~ 0 + g:a + g:x + offset(x)", "y ~ g + factor(age) + x"])
def test_wide_factors_give_the_products_of_their_dummies(formula, cells_a_call, monkeypatch):
    monkeypatch.setattr("smr_client.design.matrix._CELLS_A_CALL", cells_a_call)
    _, matrix = design_of(formula)
    x, rng = matrix.dense_rows(), np.random.default_rng(0)
    w, beta, starts = rng.random(len(x)), rng.normal(size=x.shape[1]), np.array([0, 7, 300])
    inner = np.cov(rng.normal(size=(x.shape[1], 200)))
    assert matrix.sparse
    assert matrix.times(beta) == pytest.approx(x @ beta)
    assert matrix.gram(w) == pytest.approx(x.T * w @ x)
    assert matrix.run_sums(w, starts) == pytest.approx(np.add.reduceat(x * w[:, None], starts))
    r = rng.normal(size=len(x))
    expected = (*(np.add.reduceat(x * v[:, None], starts) for v in (w, r)), x.T * w @ x)
    for found, sums in zip(matrix.moments(w, r, starts), expected, strict=True):
        assert found == pytest.approx(sums)
    assert matrix.squared_norms(beta) == pytest.approx(x**2 @ beta)
    assert matrix.quadratic_forms(inner) == pytest.approx((x @ inner * x).sum(axis=1))
