import sys

import pytest

from mcmrpd.lab.real import guest
from tests.labs import ROOT


def test_both_planes_keep_their_contract_in_a_guest():
    """The tc plane too, since the guest has the oldest kernel that we support."""
    if guest.has_mroute():
        pytest.skip("this kernel has mroute, so the contract is tested here")
    options = ["-q", "--color=no", "--tb=short", "--assert=plain", "-p", "no:cacheprovider"]
    command = ["env", "PYTEST_DISABLE_PLUGIN_AUTOLOAD=1", sys.executable, "-m", "pytest", *options]

    status = guest.run([*command, str(ROOT / "tests/kernel/test_plane_contract.py")], patience=800)

    assert status == 0
