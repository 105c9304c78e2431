import pytest

from hippylib_psvgd.parallel import limited_threads


@pytest.fixture(autouse=True)
def one_thread():
    with limited_threads():
        yield
