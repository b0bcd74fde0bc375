import sys

import pytest

from mcmrpd.lab.real import guest
from tests.labs import ROOT


def test_the_mroute_plane_keeps_the_contract_in_a_guest():
    """One test of the tc plane runs there too, for the oldest verifier that we support."""
    if guest.has_mroute():
        pytest.skip("this kernel has mroute, so the contract is tested here")
    options = ["-q", "--color=no", "--tb=short", "--assert=plain", "-p", "no:cacheprovider"]
    command = ["env", "PYTEST_DISABLE_PLUGIN_AUTOLOAD=1", sys.executable, "-m", "pytest", *options]

    command += ["-k", "mroute or remarked", str(ROOT / "tests/kernel/test_plane_contract.py")]

    status = guest.run(command, patience=800)

    assert status == 0
