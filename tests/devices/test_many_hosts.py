"""Two real processes under `jax.distributed`, on the loopback interface."""

import json
import os
import socket
import subprocess
import sys

import numpy as np
import pytest

from examples import many_hosts
from tests.common import reference_lasso


@pytest.mark.slow
def test_two_processes_agree_with_one():
    # JAX's CPU collectives listen wherever the machine's own name leads, and take no other address.
    if not socket.gethostbyname(socket.gethostname()).startswith("127."):
        pytest.skip("this machine's name does not resolve to a loopback address")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, many_hosts.__file__, "--coordinator", address, "--processes", "2"]
    direct = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    options = {"stdout": subprocess.PIPE, "text": True, "env": direct | {"JAX_PLATFORMS": "cpu"}}
    workers = [subprocess.Popen([*command, "--process", k], **options) for k in "01"]
    try:
        outputs = [worker.communicate(timeout=240)[0] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()

    A, b = map(np.concatenate, zip(*map(many_hosts.load_rows, (0, 1)), strict=True))
    x = reference_lasso(A, b, many_hosts.LAM)
    active, signs = A[:, x != 0].astype(float), np.sign(x[x != 0])
    for output in outputs:
        report = json.loads(next(line for line in output.splitlines() if line.startswith("{")))
        assert (report["status"], report["rows"]) == ("CONVERGED", [200, 400])
        np.testing.assert_allclose(report["x"], x, atol=1e-4)
        slope = -signs @ np.linalg.solve(active.T @ active, signs)
        np.testing.assert_allclose(report["slope"], slope, rtol=1e-3)
