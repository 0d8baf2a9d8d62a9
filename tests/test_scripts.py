"""The choice of a route to Firedrake, with stand-ins for the programs that it looks for."""

import shutil
import subprocess
from pathlib import Path

import pytest

SCRIPT = Path(__file__).parent.parent / "scripts/choose-route.sh"


@pytest.mark.parametrize(
    ("python", "conda", "is_built", "route"),
    [
        ("echo 2026.10.1", "conda", True, "active"),
        ("echo 2025.4.2", "mamba", False, "prebuilt"),
        ("exit 1", "micromamba", False, "prebuilt"),
        ("exit 1", "conda", False, "prebuilt"),
        ("exit 1", "conda", True, "debian"),
        ("exit 1", "other", False, "debian"),
    ],
)
def test_the_first_open_route_is_taken(python, conda, is_built, route, tmp_path):
    bash = shutil.which("bash")
    (tmp_path / "dirname").symlink_to(shutil.which("dirname"))
    for name, body in {"python": python, conda: ""}.items():
        (tmp_path / name).write_text(f"#!{bash}\n{body}\n")
        (tmp_path / name).chmod(0o755)
    if is_built:
        (tmp_path / "pyvenv.cfg").touch()
    chosen = subprocess.check_output([bash, SCRIPT, tmp_path], env={"PATH": str(tmp_path)})
    assert chosen.decode().strip() == route
