"""What a trial costs: by scheme, by stage, on more cores and on a larger network."""

from typing import Any

from . import processes
from .measuring import in_new_process, ratio_table, write_report


def _of_trials(name: str) -> Any:
    from cellfree_sionna.study.running.quiet import load_tensorflow

    load_tensorflow()
    from . import trials

    return getattr(trials, name)()


def main() -> None:
    # A process each: after the whole trials, stages with large arrays can take twice as long.
    found, *tables = (in_new_process(_of_trials, name) for name in ("ratios", "stages", "receivers"))
    found += processes.workers() + processes.scaling() + processes.start_up()
    write_report("speed", ratio_table(found), *tables)


if __name__ == "__main__":
    main()
