"""Loading TensorFlow in a process that exists to run trials."""

import ctypes
import gc
import logging
import os
import sys
import tempfile
from contextlib import suppress

from ...errors import require_sionna_1
from .limits import usable_cores

#: TensorFlow's cheapest executor holds a pool thread for each nested loop, and hangs if none is left.
POOL_THREADS = 8 * usable_cores()


def _keep_freed_memory() -> None:
    """glibc hands large blocks back to the system, so that every trial would fault its pages in anew."""
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        trim_threshold, top_pad, mmap_threshold = -1, -2, -3
        for option, size in ((trim_threshold, 2**28), (top_pad, 2**26), (mmap_threshold, 2**25)):
            mallopt(option, size)


def load_tensorflow() -> None:
    """Import it without its log lines, and give each operation one thread, since trials fill the cores."""
    require_sionna_1()
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    _keep_freed_memory()
    first = "tensorflow" not in sys.modules
    # The first lines are written before any log level is read, so only a redirection hides them.
    sys.stderr.flush()
    saved = os.dup(2)
    with tempfile.TemporaryFile() as sink:
        os.dup2(sink.fileno(), 2)
        # The import makes a million objects that live for ever. Searching them for garbage takes seconds.
        gc.disable()
        try:
            import tensorflow as tf

            logging.getLogger("tensorflow").setLevel(logging.ERROR)
            # These settings are refused once TensorFlow has run anything.
            with suppress(RuntimeError):
                tf.config.threading.set_intra_op_parallelism_threads(1)
                tf.config.threading.set_inter_op_parallelism_threads(POOL_THREADS)
                for gpu in tf.config.list_physical_devices("GPU"):
                    tf.config.experimental.set_memory_growth(gpu, True)
            tf.constant(0)
        finally:
            if first:
                gc.freeze()
            gc.enable()
            os.dup2(saved, 2)
            os.close(saved)
