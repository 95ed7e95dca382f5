"""What a GPU needs, as far as a CPU can show it. Fits and studies have their own such tests."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jgp
from jgp.cli import devices, main
from jgp.inference import mcmc, mode
from jgp.runtime.loops import iterate

BOX = [(0, 1)] * 2
KERNEL = jgp.kernels.Matern(3.0)
X = np.random.default_rng(0).random((12, 2))
Y = jgp.problems.currin(X)


def emulator(y):
    return jgp.fit(X, y, "sqexp-emp", BOX)


PATHS = {
    "sample": (lambda y: emulator(y).sample(0, X[:3] / 2, 2), Y),
    "leave_one_out": (lambda y: emulator(y).leave_one_out().std, Y),
    "emulator's integral": (lambda y: emulator(y).integrate().value, Y),
    "gradient of a fit": (jax.grad(lambda y: emulator(y).predict(X[0] / 2).mean[0]), Y),
    "IMSPE": (jax.grad(lambda x: jgp.design.IMSPE(KERNEL, BOX)(x)), X),
    **{
        method: (
            lambda y, method=method: (
                jgp.integrate(lambda x: jnp.sin(y[0] * x[:, 0]), BOX[:1], 40, method).value
            ),
            Y,
        )
        for method in ("auto", "assia", "assia-mc")
    },
}


@pytest.mark.parametrize("name", PATHS)
@pytest.mark.slow
def test_a_compiled_path_lowers_for_cuda_with_no_call_to_the_host(name):
    function, argument = PATHS[name]
    with jgp.batch_memory(2**30):
        exported = jax.export.export(jax.jit(function), platforms=["cuda"])(jnp.asarray(argument))
    assert exported.platforms == ("cuda",)
    assert "callback" not in exported.mlir_module()


@pytest.mark.slow
def test_the_rounds_of_a_fit_send_nothing_to_the_device(monkeypatch):
    """Between rounds the host reads one flag, so that a long fit can be interrupted."""
    labels = []

    def guarded(step, state, unfinished, label, progress):
        def guarded_step(state):
            labels.append(label)
            with jax.transfer_guard("disallow"):
                return step(state)

        return iterate(guarded_step, state, unfinished, label, progress)

    for module in mode, mcmc:
        monkeypatch.setattr(module, "iterate", guarded)
    with jgp.batch_memory(2**30):
        jgp.fit(X, Y, "sqexp-full", BOX, progress=False)
    assert set(labels) == {"Optimising", "Sampling"}


@pytest.mark.slow
def test_the_command_finds_that_the_vectorised_layout_agrees_with_the_cpu(capsys):
    assert main(["check-device", "--json", "--allow-cpu"]) == 0
    rows = json.loads(capsys.readouterr().out)
    assert [task for task, row in rows.items() if row["agrees"]] == ["fit", "study", "ASSIA"]


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="There is an accelerator.")
def test_the_command_fails_when_jax_has_fallen_back_to_the_cpu(capsys):
    assert main(["check-device"]) == 1
    assert "found no GPU" in capsys.readouterr().err


@pytest.mark.parametrize("value", [1.3, np.nan])
def test_the_command_fails_on_a_device_that_disagrees(value, monkeypatch, capsys):
    cpu = {"values": [1.0, 1.0], "tolerances": [0.2, 0.2], "seconds": [2.0, 1.0]}
    row = devices._row("fit", cpu | {"values": [1.0, value]}, cpu)
    monkeypatch.setattr(devices, "compare", lambda allow_cpu: [row])
    assert main(["check-device"]) == 1
    assert "disagrees with the CPU on" in capsys.readouterr().err
