import os

# The reference answers multiply tiny matrices, where BLAS threads only fight with other workers.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
