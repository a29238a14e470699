"""The size of a SMART, against Turchetta's thesis."""

import pytest

import trialpace

STRATEGIES = ("--strategies", "A", "AC", "B", "BE")


@pytest.mark.parametrize(("effect", "size"), [(0.2, 1372), (0.3, 610), (0.5, 220)])
def test_the_frequentist_size_which_flat_priors_give_too(effect, size):
    result = trialpace.sample_size(difference=effect, response=0.4)
    assert result.frequentist == size
    assert result.bayesian in (size - 1, size)


@pytest.mark.parametrize(
    ("df", "scale", "analysis_sd", "difference", "design_sd", "size"),
    [(71, 140, 100, 2, 0, 310), (71, 140, 2, 2, 0.5, 418), (65, 1.3, 0.15, 0.1, 0.01, 1235)],
)
def test_the_two_priors_size(df, scale, analysis_sd, difference, design_sd, size):
    result = trialpace.sample_size(
        difference=difference,
        variance=scale,
        variance_df=df,
        analysis_prior=(0, analysis_sd),
        design_sd=design_sd,
    )
    assert result.bayesian == size


def test_the_size_from_a_pilot(shared, cli):
    pilot, priors = shared / "reference" / "smart_pilot.csv", "--pilot-prior 0.5 4 0 1 --analysis-prior 0 100"
    found = cli(
        "sample-size", "--difference", 2, "--pilot", pilot, *STRATEGIES, *priors.split(), "--json"
    ).json
    assert found["bayesian"] == 371
    assert found["pilot"]["means"] == pytest.approx([7.2945, 7.1869], abs=5e-5)
    assert found["pilot"]["variance_components"] == pytest.approx([112.403, 55.889], abs=5e-4)


def test_a_wide_design_prior_puts_the_power_out_of_reach(cli):
    assert "none is enough" in cli("sample-size", "--difference", 1, "--variance", 9, "--design-sd", 1).out


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ("A,AC,x,0", "row 2: outcome must be a number"),
        ("A,AC,1,maybe", "row 2: responded must be 1 or 0"),
        ("A,AC,1,0\nB,BF,2,0", 'nobody had "B", did not respond, and then had "BE"'),
        ("A,AC,1,0\nA,AD,1,0\nB,BE,2,0\nB,BF,2,0\nA.,AC,1,0", "row 6: first_treatment must be one of two"),
        ("A,AC,1,0\nA,AD,1,0\nA,AC,1,0\nA,AD,1,0\nA,ACC,1,0", "row 6: second_treatment must be one of two"),
        ("A,AC,1,0\nA,,1,0", "row 3: second_treatment must be filled in"),
        ('A,AC,"1,234",0', "row 2: outcome must be a number"),
        ("A,AC,1,0\nB,BE,2,0", "does not vary"),
    ],
)
def test_a_bad_pilot_names_its_fault(tmp_path, cli, rows, words):
    (tmp_path / "pilot.csv").write_text(f"first_treatment,second_treatment,outcome,responded\n{rows}\n")
    outcome = cli("sample-size", "--difference", 2, "--pilot", tmp_path / "pilot.csv", *STRATEGIES)
    assert (outcome.status, words in outcome.err) == (2, True), outcome.err


def test_a_pilot_is_read_as_a_spreadsheet_saves_it(tmp_path):
    rows = "A;AC;\N{MINUS SIGN}1,5;0,0\na;;6;1,0\nB;be;2,25;0\nB;BF;9;0\n"
    (tmp_path / "pilot.csv").write_text(f"tr1;tr2;outcome;R\n{rows}", encoding="utf-8")
    found = trialpace.sample_size(
        difference=1, pilot=tmp_path / "pilot.csv", strategies=(("A", "AC"), ("B", "BE"))
    )
    assert found.pilot.means == pytest.approx(((4 * -1.5 + 2 * 6) / 6, 2.25))


def test_a_size_beyond_any_trial_is_refused():
    with pytest.raises(trialpace.InputError, match="Check that both are in the outcome's units"):
        trialpace.sample_size(difference=0.001, variance=400)


def test_the_variance_has_one_source():
    with pytest.raises(trialpace.InputError, match="exactly one"):
        trialpace.sample_size(difference=1, variance=4, response=0.4)
