import os

import support  # noqa: F401  (it records the environment before MPI starts)

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
