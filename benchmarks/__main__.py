"""Measures every figure of docs/validation.md and docs/performance.md, and draws their pictures.

python -m benchmarks DATA [validation | performance]

DATA holds the public trials, in `trials`, `more-trials` and `events`, and the peers' simulated studies, in
`reference`. Timings need an idle machine.
"""

import subprocess
import sys

PAGES = {
    "validation": (
        "accuracy DATA",
        "pictures DATA",
        "pace",
        "seasons",
        "plateau",
        "futures seeds",
        "what_if accuracy",
        "learning DATA/trials/ist.csv",
        "screening --studies 25",
        "advice flags 400",
        "advice sites 40",
        "advice tripwires DATA",
        "advice seeds DATA",
        "events DATA/events",
        "plan_history DATA/trials/ist.csv",
        "plan",
        "supply",
        "replay DATA",
        "guards DATA",
    ),
    "performance": (
        "portfolio usual 200",
        "portfolio flow 20",
        "portfolio drop",
        "speed DATA decay scale plateau",
        "futures cost",
        "commitments",
        "what_if cost",
        "wide_export",
    ),
}


def main(data: str, *pages: str) -> None:
    for command in (command for page in pages or PAGES for command in PAGES[page]):
        print(f"\n## {command}", flush=True)
        module, *arguments = (word.replace("DATA", data) for word in command.split())
        subprocess.run([sys.executable, "-m", f"benchmarks.{module}", *arguments], check=True)


if __name__ == "__main__":
    if len(sys.argv) < 2 or not PAGES.keys() >= set(sys.argv[2:]):
        sys.exit(__doc__)
    main(*sys.argv[1:])
