"""What the package needs of its dependencies; `make test-lowest` asks it of the oldest."""

import h5py
import numpy as np
import scipy.linalg  # noqa: F401 (loads SciPy's BLAS)
import threadpoolctl


def test_threadpoolctl_finds_the_blas_that_numpy_ships():
    name = np.show_config("dicts")["Build Dependencies"]["blas"]["name"]
    found = [pool for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"]
    # Apple's has no thread control.
    assert found or name == "accelerate"


def test_h5py_works_with_this_numpy(tmp_path):
    with h5py.File(tmp_path / "trace.h5", "w") as file:
        file["m"] = np.arange(3.0)
        assert file["m"][:].tolist() == [0, 1, 2]
