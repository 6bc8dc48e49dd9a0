import pytest

from cellfree_sionna.study.running import runner
from tests.study.made_up import MadeUpRunner


@pytest.fixture
def made_up_trials(monkeypatch):
    monkeypatch.setattr(runner, "Runner", MadeUpRunner)
