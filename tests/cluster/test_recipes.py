"""The recipes that can't be run here are held to their schemas, and every shell script to shellcheck."""

import json
import os
import re
import shlex
import subprocess
import sys
import sysconfig
from importlib.metadata import requires
from pathlib import Path

import jsonschema
import pytest
import yaml
from packaging.requirements import Requirement

from distributed_sa.launch.slurm import Request, batch_script

pytestmark = pytest.mark.cluster

ROOT = Path(__file__).parents[2]
CLUSTERS = ROOT / "clusters"


def load(name):
    return yaml.safe_load((CLUSTERS / name).read_text())


def closed(schema):
    """Return the schema with unknown keys forbidden. Kubernetes would drop them silently."""
    if isinstance(schema, dict) and isinstance(schema.get("properties"), dict):
        properties = {key: closed(value) for key, value in schema["properties"].items()}
        return {"additionalProperties": False, **schema, "properties": properties}
    if isinstance(schema, dict) and "items" in schema:
        return {**schema, "items": closed(schema["items"])}
    return schema


def test_the_rayjob_fits_kuberays_schema():
    path = os.environ.get("DISTRIBUTED_SA_RAYJOB_SCHEMA")
    if not path:
        pytest.skip("Set DISTRIBUTED_SA_RAYJOB_SCHEMA to the JSON schema of KubeRay's ray.io/v1 RayJob.")
    validator = jsonschema.Draft7Validator(closed(json.loads(Path(path).read_text())))
    job = load("kuberay/rayjob.yaml")
    validator.validate(job)
    job["spec"]["rayClusterSpec"]["workerGroupSpecs"][0]["maxReplica"] = 1
    assert not validator.is_valid(job)


def test_the_rayjob_has_a_token_and_keeps_its_results_on_the_volume():
    spec = load("kuberay/rayjob.yaml")["spec"]
    assert spec["shutdownAfterJobFinishes"]
    assert spec["rayClusterSpec"]["authOptions"] == {"mode": "token"}
    head = spec["rayClusterSpec"]["headGroupSpec"]["template"]["spec"]
    [mount] = head["containers"][0]["volumeMounts"]
    assert f"--run-dir {mount['mountPath']}/" in spec["entrypoint"]
    for pod in (head, load("kuberay/reader.yaml")["spec"]):
        [volume] = pod["volumes"]
        assert volume["name"] == mount["name"]
        assert (
            volume["persistentVolumeClaim"]["claimName"] == load("kuberay/results.yaml")["metadata"]["name"]
        )


def test_the_rayjob_gives_kuberay_no_cause_to_retry_a_run_that_has_ended(tmp_path):
    program, *words = shlex.split(load("kuberay/rayjob.yaml")["spec"]["entrypoint"])
    words = [word.replace("/job/", f"{ROOT}/jobs/quickstart/") for word in words]
    command = [sys.executable, "-m", program.replace("-", "_"), *words, "--workers=0"]
    assert subprocess.run([*command, f"--run-dir={tmp_path}/a", "--budget=20"]).returncode == 0
    assert not json.loads((tmp_path / "a/result.json").read_text())["success"]
    assert subprocess.run([*command, f"--run-dir={tmp_path}/b", "--budget=0"]).returncode == 2


def test_the_launcher_file_fits_rays_schema():
    from ray.autoscaler._private.util import prepare_config, validate_config

    config = prepare_config(load("aws/cluster.yaml"))  # as `ray up` does, with the defaults filled in
    validate_config(config)
    assert "ray-wheels" not in json.dumps(config)
    markets = {
        name: kind["node_config"].get("InstanceMarketOptions")
        for name, kind in config["available_node_types"].items()
    }
    assert markets == {"head": None, "spot": {"MarketType": "spot"}}
    for kind in config["available_node_types"].values():
        assert "ubuntu/server/24.04" in kind["node_config"]["ImageId"]
        assert kind["node_config"]["BlockDeviceMappings"][0]["Ebs"]["VolumeSize"] >= 50


def test_the_recipes_pin_one_supported_ray_and_never_install_this_package_by_name():
    text = "\n".join(path.read_text() for path in CLUSTERS.glob("*/*"))
    [version] = set(re.findall(r'(?:ray\[default\]==|rayproject/ray:|rayVersion: ")([\d.]+)', text))
    [ray] = [need for need in map(Requirement, requires("distributed-sa")) if need.name == "ray"]
    assert version in ray.specifier
    assert not re.search(r"pip install.* \"?distributed.sa", text)


def test_shell_scripts_pass_shellcheck(tmp_path):
    generated = tmp_path / "job.sbatch"
    request = Request(name="it's a job", nodes=2, time="10", requeues=1)
    generated.write_text(batch_script(request, Path("/a 'b' \"c\""), ["/my jobs/job.toml"]))
    recipes = list(CLUSTERS.glob("*/*.sh"))
    assert len(recipes) == 2
    assert all(os.access(path, os.X_OK) for path in recipes)
    shellcheck = Path(sysconfig.get_path("scripts"), "shellcheck")
    checked = subprocess.run([shellcheck, generated, *recipes], capture_output=True, text=True)
    assert checked.returncode == 0, checked.stdout
