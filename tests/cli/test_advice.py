"""A command gives its advice in flags, and following that advice works."""

import re
import shlex

import pytest

from spplus.errors.messages import as_typed, in_command

CURVED = "log(CMEDV) ~ NOX + s(RM) + s(x, y, k=15)"


def test_the_advice_of_a_summary_can_be_pasted(cli):
    told = " ".join(cli("fit", "boston", CURVED).out.split())
    command, flags = re.search(r"`spplus (fit [^`]*)`.* as with (.*?)\.( |$)", told).group(1, 2)
    assert flags == "--covariates NOX --covariates 's(RM)'"
    treated = cli(*command.split(), "boston", CURVED, *shlex.split(flags)).out
    assert "s(trend(RM))" in treated
    assert "Not treated" not in treated


def test_the_advice_of_an_error_can_be_pasted(cli):
    formula = "I(SID74 / 3) ~ NWBIR74 + s(x, y, k=10)"
    told = cli("fit", "nc_sids", formula, "--family", "poisson", code=2).err
    assert "family=" not in told
    cli("fit", "nc_sids", formula, *re.search(r"--family \w+", told)[0].split())


@pytest.mark.parametrize(
    ("advice", "typed"),
    [
        ('Use family="Gamma(link=log)".', "Use --family 'Gamma(link=log)'."),
        ("Give scale=-1, or (better) select=True.", "Give --scale -1, or (better) --select."),
        ('Try control={"maxit": 500}', "Try --control maxit=500"),
        ('Give env={"k": ...}.', "Give --env k=VALUE."),
        ("Say coords=('a b', 'c')", "Say --coords 'a b' --coords c"),
        ("Write s(x, sp=1) or s(log(x), sp=2), not k=3.", None),
        ("Write predict(family='a') with `scale=` and min.sp=1, for family=nb.", None),
    ],
)
def test_only_the_commands_own_keywords_become_flags(advice, typed):
    assert as_typed(advice) == advice
    token = in_command.set({"family", "scale", "select", "control", "env", "coords", "sp"})
    try:
        assert as_typed(advice) == (typed or advice)
    finally:
        in_command.reset(token)
