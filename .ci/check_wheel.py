"""Installs the project as a stranger would, and uses it: python .ci/check_wheel.py PATH_OF_UV

It checks the last commit, from a wheel and from a git URL, in an empty environment outside the checkout.
"""

import json
import os
import socket
import subprocess
import sys
import tempfile
import time
import zipfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
LAYERS = ("core", "flows", "records", "reports", "tasks")
SERVE_SECONDS = 300


def run(*command: object, **options) -> str:
    print("+", *command, flush=True)
    return subprocess.run(
        list(map(str, command)), check=True, stdout=subprocess.PIPE, text=True, **options
    ).stdout


def check_contents(wheel: Path, checkout: Path) -> None:
    tracked = run("git", "ls-files", "trialpace", *LAYERS, cwd=checkout).splitlines()
    wanted = {
        name if name.startswith("trialpace/") else f"trialpace/{name}"
        for name in tracked
        if not (checkout / name).is_symlink()
    }
    with zipfile.ZipFile(wheel) as archive:
        names = archive.namelist()
    held = {name for name in names if ".dist-info/" not in name}
    if held != wanted or not any(name.endswith("/LICENSE") for name in names):
        sys.exit(f"The wheel lacks its license or {sorted(wanted - held)}, or has {sorted(held - wanted)}.")


def use(trialpace: Path, project: Path, environment: dict[str, str]) -> None:
    """The user's own `flows` and `tasks` come first on the path, and must never be imported."""
    for package in ("flows", "tasks"):
        (project / package).mkdir(parents=True)
        (project / package / "__init__.py").write_text(f"raise SystemExit('imported the user\\'s {package}')")
    options = {"cwd": project, "env": environment | {"PYTHONPATH": str(project)}}
    portfolio = project / "démo portfolio"
    run(trialpace, "demo", portfolio, **options)
    export = next((portfolio / "studies" / "steady" / "inbox").iterdir())
    forecast = json.loads(run(trialpace, "forecast", export, "--target", 700, "--json", **options))
    if forecast["completion"]["0.5"] <= forecast["as_of"]:
        sys.exit("The forecast has no finish ahead of it.")

    study = portfolio / "studies" / "nouvelle étude"
    (study / "inbox").mkdir(parents=True)
    (study / "study.toml").write_text("target = 700")
    (study / "inbox" / export.name).write_bytes(export.read_bytes())
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    report, give_up = portfolio / "reports" / study.name / "latest.html", time.monotonic() + SERVE_SECONDS
    with subprocess.Popen([trialpace, "serve", portfolio, "--port", str(port)], **options) as serve:
        while not report.exists() and serve.poll() is None and time.monotonic() < give_up:
            time.sleep(1)
        serve.terminate()
    if not report.exists():
        sys.exit("serve made no report on the new study.")


def main(uv: Path) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        folder, checkout = Path(scratch) / "chez Zoë", Path(scratch) / "checkout"
        run("git", "clone", "--quiet", ROOT, checkout)
        run(uv, "build", "--quiet", "--python", sys.executable, "--out-dir", folder, checkout)
        wheel = next(folder.glob("*.whl"))
        check_contents(wheel, checkout)
        run(uv, "venv", "--quiet", "--python", sys.executable, folder / "env")
        python, trialpace = (folder / "env" / "bin" / name for name in ("python", "trialpace"))
        others = {name: value for name, value in os.environ.items() if not name.startswith("PREFECT_")}
        for kind, source in (("wheel", wheel), ("git", f"git+{checkout.as_uri()}")):
            install = ["pip", "install", "--quiet", "--compile-bytecode", "--reinstall-package", "trialpace"]
            run(uv, *install, "--python", python, "-c", "constraints.txt", source, cwd=checkout)
            use(trialpace, folder / f"my {kind} project", others | {"PREFECT_HOME": str(folder / kind)})
    print("The wheel and the git URL both install and work.")


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
