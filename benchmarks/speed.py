"""What a trial costs: by scheme, by stage, on more cores and on a larger network."""

from . import processes
from .measuring import Ratio, in_new_process, ratio_table, write_report


def _trials() -> tuple[list[Ratio], str, str]:
    from cellfree_sionna.study.quiet import load_tensorflow

    load_tensorflow()
    from . import trials

    return trials.ratios(), trials.stages(), trials.receivers()


def main() -> None:
    found, *tables = in_new_process(_trials)
    found += processes.workers() + processes.scaling() + processes.start_up()
    write_report("speed", ratio_table(found), *tables)


if __name__ == "__main__":
    main()
