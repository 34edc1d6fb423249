"""Score streamecg and its peers on the public databases in STREAMECG_DATA.

python -m benchmarks.accuracy --folds 4 --model WORK/without-4.npz
python -m benchmarks.accuracy ludb-ii rdb --folds 4 --tools prominence openecg
"""

import argparse
import functools
import sys

from benchmarks import data
from benchmarks.accuracy import tools
from benchmarks.accuracy.scoring import FOR_ANY_TOOL, MEASURES, line, score, tolerated
from streamecg import InputError


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("measures", nargs="*", help=f"all, unless some of: {', '.join(MEASURES)}")
    data.add_split_arguments(parser)
    parser.add_argument(
        "--tools", nargs="+", choices=["streamecg", *tools.PEERS], default=["streamecg"]
    )
    options = parser.parse_args()
    known = MEASURES if options.tools == ["streamecg"] else FOR_ANY_TOOL
    if unknown := [name for name in options.measures if name not in known]:
        parser.error(f"{unknown[0]} is not among these tools' measures: {', '.join(known)}")
    for tool_name in options.tools:
        if tool_name in tools.PEERS:
            tool = tolerated(tools.PEERS[tool_name])
        else:
            tool = functools.partial(tools.streamecg, model=options.model)
            if options.model is None:
                print("The shipped model learnt from these records; give --model.", file=sys.stderr)
        for name, figures in score(data.corpus(), options.measures or known, options.folds, tool):
            folds = "+".join(map(str, options.folds))
            print(f"{name}, {tool_name}, fold {folds}: {line(figures)}", flush=True)


if __name__ == "__main__":
    try:
        main()
    except InputError as error:
        sys.exit(str(error))
    except ModuleNotFoundError as error:
        sys.exit(f"{error}; docs/accuracy.md says how to install the peers")
