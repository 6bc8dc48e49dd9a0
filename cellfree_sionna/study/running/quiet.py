"""Loading TensorFlow in a process that exists to run trials."""

import ctypes
import gc
import logging
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from ...errors import require_sionna_1
from .limits import usable_cores

#: TensorFlow's cheapest executor holds a pool thread for each nested loop, and hangs if none is left.
POOL_THREADS = 8 * usable_cores()
#: A program that reads what TensorFlow prints, and passes it on unless the loading ends well
_WITNESS = r"""
import sys
printed = b""
for line in sys.stdin.buffer:
    if line.endswith(b"\0loaded\n"):
        sys.exit()
    printed += line
sys.stderr.buffer.write(printed + b"Error: TensorFlow did not load. Try: python -c \"import tensorflow\"\n")
"""


def _keep_freed_memory() -> None:
    """glibc hands large blocks back to the system, so that every trial would fault its pages in anew."""
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        trim_threshold, top_pad, mmap_threshold = -1, -2, -3
        for option, size in ((trim_threshold, 2**28), (top_pad, 2**26), (mmap_threshold, 2**25)):
            mallopt(option, size)


def load_tensorflow(use_gpus: bool = True) -> None:
    """Import it without its log lines, and give each operation one thread, since trials fill the cores."""
    require_sionna_1()
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    _keep_freed_memory()
    is_first = "tensorflow" not in sys.modules
    # The import makes a million objects that live for ever. Searching them for garbage takes seconds.
    gc.disable()
    try:
        # The first lines are written before any log level is read, so only a redirection hides them.
        with errors_only_on_failure():
            import tensorflow as tf

            logging.getLogger("tensorflow").setLevel(logging.ERROR)
            # These settings are refused once TensorFlow has run anything.
            with suppress(RuntimeError):
                tf.config.threading.set_intra_op_parallelism_threads(1)
                tf.config.threading.set_inter_op_parallelism_threads(POOL_THREADS)
                if not use_gpus:
                    tf.config.set_visible_devices([], "GPU")
            share_gpus()
            tf.constant(0)
    finally:
        if is_first:
            gc.freeze()
        gc.enable()


def share_gpus() -> None:
    """Keep TensorFlow from reserving all of a GPU's memory when it starts. Afterwards, it is too late."""
    import tensorflow as tf

    with suppress(RuntimeError, ValueError):
        for gpu in tf.config.list_physical_devices("GPU"):
            tf.config.experimental.set_memory_growth(gpu, True)


@contextmanager
def errors_only_on_failure() -> Iterator[None]:
    """Hold back the standard error stream. Another process holds it, since a crash would end this one."""
    sys.stderr.flush()
    command = [sys.executable, "-I", "-S", "-c", _WITNESS]
    with subprocess.Popen(command, stdin=subprocess.PIPE, bufsize=0, start_new_session=True) as witness:
        assert witness.stdin
        saved, ending = os.dup(2), b"\0loaded\n"
        os.dup2(witness.stdin.fileno(), 2)
        try:
            yield
        except Exception:
            ending = b""
            raise
        finally:
            sys.stderr.flush()
            os.dup2(saved, 2)
            os.close(saved)
            with suppress(OSError):
                witness.stdin.write(ending)
