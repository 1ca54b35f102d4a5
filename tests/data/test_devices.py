"""`pmap`, `shard_map` and committed arrays, on two CPU devices."""

import pytest
from problems import ROOT
from processes import launch, succeed


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "shared_steps",
        "shared_updates",
        "a_problem_for_each_device",
        "arrays_from_outside",
        "work_stays_with_the_data",
    ],
)
def test_on_two_devices(name):
    succeed(launch(name, program=ROOT / "tests" / "support" / "on_devices.py"))
