"""Nested smooths, on which mgcv 1.9-3 and later differ from earlier releases."""

import warnings

import pytest
from numpy.testing import assert_allclose

import spplus
from spplus.bridge import session
from spplus.models.analysis import analyse
from spplus.releases.mgcv import nesting_rule

BOSTON = spplus.load_dataset("boston")
NESTED = 'log(CMEDV) ~ NOX + s(x, bs="cr", k=5) + s(y, bs="cr", k=5) + te(x, y)'
# From gam(method = "REML") in each release: the number of coefficients, and that of NOX.
IN_MGCV = {"1.8-41": (26, -1.49057306), "1.9-1": (26, -1.49057306), "1.9-3": (32, -1.60886093)}
IN_MGCV |= {"1.8": IN_MGCV["1.8-41"], "1.9": IN_MGCV["1.9-3"]}

pytestmark = pytest.mark.filterwarnings("error::spplus.MgcvVersionWarning")


def other_rule():
    return {"1.8": "1.9", "1.9": "1.8"}[nesting_rule(session.mgcv_version())]


@pytest.mark.parametrize("version", IN_MGCV)
def test_a_named_version_gives_its_model_in_silence(version):
    fit = spplus.gam(NESTED, BOSTON, method="REML", mgcv_version=version)
    assert len(fit.params) == IN_MGCV[version][0]
    assert abs(fit.params["NOX"] - IN_MGCV[version][1]) < 1e-4 * fit.bse["NOX"]


def test_the_default_is_the_newest_and_names_the_option_once():
    with pytest.warns(spplus.MgcvVersionWarning, match=r'te\(x,y\).*mgcv_version="1.8"') as said:
        fits = spplus.compare(NESTED, BOSTON, method="REML").fits
    assert len(fits["spatial"].params) == IN_MGCV["1.9"][0]
    assert [each.category for each in said].count(spplus.MgcvVersionWarning) == 1


@pytest.mark.parametrize("terms", ["s(x) + s(y) + ti(x, y)", "s(x) + s(y) + s(x, y)", "te(x, y)"])
def test_there_is_no_warning_where_the_rules_agree(terms):
    new, old = (spplus.gam(f"RM ~ {terms}", BOSTON, mgcv_version=v) for v in (None, "1.8"))
    assert_allclose(new.fittedvalues, old.fittedvalues)


@pytest.mark.parametrize("version", [1.8, "1.7", "2.0", "1.80", "newest", True])
def test_an_unknown_version_is_refused(version):
    with pytest.raises(spplus.InputError, match="`mgcv_version` must be"):
        spplus.gam("RM ~ NOX", BOSTON, mgcv_version=version)


def test_removing_the_penalty_nests_the_smooths_again():
    derived = analyse(NESTED, BOSTON, mgcv_version="1.9").unpenalised().fit("spatial")
    written = spplus.gam(NESTED.replace("y)", "y, fx=TRUE)"), BOSTON, mgcv_version="1.9")
    assert_allclose(derived.fittedvalues, written.fittedvalues)


def test_each_size_of_basis_follows_the_version():
    found = spplus.basis_sensitivity(NESTED, BOSTON, [4, 5], mgcv_version="1.8").table
    own = spplus.spatial_plus(NESTED, BOSTON, mgcv_version="1.8")
    assert found.estimate.iloc[-1] == pytest.approx(own.params["NOX"])


@pytest.mark.r
def test_crosscheck_follows_the_mgcv_at_hand_and_says_so():
    version = session.mgcv_version()
    with pytest.warns(spplus.MgcvVersionWarning, match=f'say so with mgcv_version="{version[:3]}"'):
        check = spplus.crosscheck(NESTED, BOSTON, method="REML")
    assert check.agrees
    assert f"This was mgcv {version}, in R" in str(check)
    assert "newer than" not in str(check)


@pytest.mark.r
def test_crosscheck_says_when_mgcv_is_newer_than_any_tested(monkeypatch):
    monkeypatch.setattr("spplus.releases.mgcv.NEWEST_TESTED", "1.8-9")
    assert "newer than any" in str(spplus.crosscheck("RM ~ s(x, k=4)", BOSTON, "gam"))


@pytest.mark.r
def test_mgcv_refuses_the_other_rule_only_where_it_matters():
    with pytest.raises(spplus.InputError, match="cannot fit the model of mgcv_version"):
        spplus.gam(NESTED, BOSTON, engine="mgcv", mgcv_version=other_rule())
    assert spplus.crosscheck("RM ~ NOX + te(x, y)", BOSTON, mgcv_version=other_rule()).agrees


@pytest.mark.r
def test_the_mgcv_engine_warns_too():
    with warnings.catch_warnings(action="always"), pytest.warns(spplus.MgcvVersionWarning):
        spplus.gam(NESTED, BOSTON, engine="mgcv")
