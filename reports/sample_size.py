"""Words the size of a SMART, for a terminal."""

from trialpace.records import wording
from trialpace.records.sample_size import SmartSize


def sample_size_text(size: SmartSize) -> str:
    known = "known" if size.variance_df is None else f"on {size.variance_df:g} degrees of freedom"
    bayesian = (
        "none is enough. Narrow the design prior, or ask for less power."
        if size.bayesian is None
        else f"{wording.plural(size.bayesian, 'subject')} (variance {size.variance_scale:.5g}, {known})"
    )
    lines = [
        f"To show a difference of {size.difference:g} between two strategies,",
        f"with power {100 * size.power:g}% at the one-sided level {size.level:g}:",
        "",
        f"  Frequentist   {wording.count(size.frequentist)} subjects (variance {size.variance:.5g})",
        f"  Bayesian      {bayesian}",
    ]
    if pilot := size.pilot:
        lines += [
            "",
            "The pilot's {:,} subjects give the means {:.5g} and {:.5g},".format(
                pilot.subjects, *pilot.means
            ),
            "and the variance components {:.5g} and {:.5g}.".format(*pilot.variance_components),
        ]
    return "\n".join(lines)
