import pytest

from jobs.user_site import Site


@pytest.fixture
def site(slurm, tmp_path):
    """On the `slurm` that the module of the test provides."""
    (tmp_path / "a folder").mkdir()
    yield Site(slurm, tmp_path / "a folder")
    slurm.cancel_all()
