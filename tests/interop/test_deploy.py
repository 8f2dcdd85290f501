"""The files in deploy/, as far as they can be checked without root. tests/image runs them."""

import subprocess
from pathlib import Path

import kubernetes_validate
import yaml

from conftest import PROGRAM

DEPLOY = Path(__file__).parents[2] / "deploy"
MANIFEST = yaml.safe_load((DEPLOY / "kubernetes.yaml").read_text())


def test_the_unit_verifies(tmp_path):
    unit = tmp_path / "mayfly.service"
    unit.write_text((DEPLOY / unit.name).read_text().replace("/usr/local/bin/mayfly", str(PROGRAM)))
    done = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    assert done.returncode == 0 and unit.name not in done.stderr, done.stderr


def test_the_manifest_fits_the_schema():
    assert kubernetes_validate.validate(MANIFEST, "1.33", strict=True) == "1.33"


def test_the_sidecar_s_variables_are_valid(tmp_path):
    [sidecar] = MANIFEST["spec"]["template"]["spec"]["initContainers"]
    variables = {variable["name"]: variable["value"] for variable in sidecar["env"]}
    (tmp_path / "password").write_text("secret")
    variables["MAYFLY_REQUIREPASS_FILE"] = str(tmp_path / "password")
    done = subprocess.run([PROGRAM, "--check-config"], env=variables, cwd=tmp_path, capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("The configuration is valid\n", "")
