"""Every model's defaults against a known truth. See docs/accuracy.md."""

import pytest
from cases import CASES
from recovery import MODELS, SCENARIOS, outcome

each_model = pytest.mark.parametrize("name", MODELS)


def test_every_model_has_joined():
    assert {case.method for case in CASES} <= {*MODELS, "combine"}


@each_model
@pytest.mark.parametrize("scenario", [each for each in SCENARIOS if each.differ], ids=str)
def test_no_default_is_much_worse_than_a_flat_rate_in_silence(name, scenario):
    found = outcome(name, scenario)
    assert found.unwarned <= 1.15
    if scenario.dense:
        assert found.against_flat < (0.75 if name == "limited_fluctuation" else 0.45)


@each_model
@pytest.mark.parametrize("scenario", [each for each in SCENARIOS if not each.differ], ids=str)
def test_risks_that_are_alike_are_priced_nearly_alike(name, scenario):
    if name == "marginal_totals":
        assert outcome(name, scenario, seeds=[0]).unwarned == 0
    else:
        found = outcome(name, scenario, seeds=[0])
        assert found.against_own < 0.3 or found.unwarned == 0
