from dataclasses import dataclass

import pytest

import torchfactor
from torchfactor.models.common.base import Model
from torchfactor.runs.check import cases, experiment_for
from torchfactor.runs.compose import Composer, parse_arguments
from torchfactor.runs.plan import make_plan


@dataclass(frozen=True)
class Miscompiled(torchfactor.PCA):
    """Slightly wrong for one panel, on the fused path only."""

    error: float = 1e-4

    def _estimate_screened(self, moments, context):
        fit = super()._estimate_screened(moments, context)
        fit.explained[-1] += self.error if context.fused else 0
        return fit


def test_every_public_estimator_has_a_case():
    with Composer(parse_arguments(["task=check"])) as composer:
        plan = make_plan(composer)
        config = plan.config | {"cases": cases(plan)}
    covered = {type(experiment_for(name, config).estimators[name]) for name in config["cases"]}
    public = [getattr(torchfactor, name) for name in torchfactor.__all__]
    assert covered == {item for item in public if isinstance(item, type) and issubclass(item, Model)}


@pytest.mark.slow
def test_a_model_without_a_case_is_given_one(command, tmp_path, monkeypatch):
    (tmp_path / "model").mkdir()
    (tmp_path / "model/added.yaml").write_text("_target_: torchfactor.PCA\nn_factors: ${design.n_factors}")
    monkeypatch.setattr("torchfactor.runs.check.PACKAGED", tmp_path)
    with Composer(parse_arguments(["task=check", f"--config-dir={tmp_path}"])) as composer:
        assert cases(make_plan(composer))["added"]["model"]["n_factors"] == 2
    assert "All agree" in command("task=check", f"--config-dir={tmp_path}", "only=added", "panels=4").stdout


@pytest.mark.slow
def test_a_sound_device_passes(command, device):
    run = command("task=check", "only=[pca]", "panels=4", f"device={device}", "+cases.pca.design.n_series=12")
    assert "fits per second" in run.stdout and "All agree" in run.stdout and "Warp 1." in run.stdout
    assert ("on the CPU" in run.stdout) == (device == "cuda")


@pytest.mark.slow
@pytest.mark.parametrize("error", ["1e-4", "nan"])
def test_a_wrong_kernel_fails_the_check(command, error):
    model = ("cases.pca.model._target_=tests.runs.test_check.Miscompiled", f"+cases.pca.model.error={error}")
    run = command("task=check", "only=[pca]", "panels=4", "device=cpu", *model, code=1)
    assert "WRONG" in run.stdout and "the check failed on cpu for pca" in run.stderr


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "iterations"), [("float64", "10"), ("float32", "4")])
def test_the_block_model_agrees_in_both_precisions(command, dtype, iterations):
    printed = command("task=check", "only=block", "panels=1", "device=cpu", f"dtype={dtype}").stdout
    assert "All agree" in printed and printed.splitlines()[-3].split()[-3] == iterations
