"""Check the settings, the folders, each source and the mail login, and say how to mend what fails.

Run it as the user, and with the environment, of the nightly run. The exit status is 1 if a check fails.
"""

from typing import Annotated

from trialpace.cli.output import print_json
from trialpace.cli.parameters import Json, Portfolio, doc

_RESULTS = {"ok": "ok", "warning": "warning", "failed": "FAILED"}


def command(
    portfolio: Portfolio,
    *,
    test_mail: Annotated[str | None, doc("Also send a test mail to this address.")] = None,
    json: Json = False,
) -> int:
    from trialpace.api.upkeep import doctor
    from trialpace.records.wording import one_line, plural

    checks = []
    for check in doctor(portfolio, test_mail):
        checks.append(check)
        if not json:
            print(f"{_RESULTS[check.result]:8}", one_line(f"{check.name}: {check.message}"), flush=True)
    failed, warned = (sum(check.result == result for check in checks) for result in ("failed", "warning"))
    if json:
        print_json({"checks": [check.model_dump(mode="json") for check in checks]})
    else:
        print(f"\n{plural(len(checks), 'check')}: {failed or 'none'} failed, {plural(warned, 'warning')}.")
    return int(bool(failed))
