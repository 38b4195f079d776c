"""The sweep over the problems that tests/judge draws.

mpirun -n 2 python tests/judged.py --count 2000     each rank takes its share
mpirun -n 2 python tests/judged.py --shared         all ranks solve each together
python tests/judged.py --first 17 --count 1         one seed
python tests/judged.py --count 2000 --pairs         solves nothing, and prints the pairs of features that do not meet
"""

import argparse
import signal
import sys
import time
import traceback
from collections import Counter

from mpi4py import MPI

from judge import features, manufactured, verdict
from judge.problems import Drawn
from judge.spellings import spellings_of
from judge.volumes import NoAnswer

MOST_UNJUDGED = 0.05  # the share of the draws that the reference may fail to solve, or to resolve
ALL_SPELLINGS, MANUFACTURED = 20, 50  # one draw in so many. The others take one spelling, since each must be compiled.


def is_manufactured(seed):
    return seed % MANUFACTURED == MANUFACTURED - 1


def check(seed, comm=MPI.COMM_SELF, in_all_spellings=False, **changes):
    """Return whether the draw could be judged."""
    if is_manufactured(seed):
        manufactured.check(seed, comm)
        return True
    spellings = spellings_of(drawn := Drawn(seed, **changes))
    if seed % ALL_SPELLINGS and not in_all_spellings:
        spellings = [spellings[seed % len(spellings)]]
    try:
        return verdict.check(drawn, spellings, comm) > 0
    except NoAnswer:
        return False


def rank_of(seed, ranks):
    return (seed + seed // ALL_SPELLINGS) % ranks  # so that no rank gets all the long draws


def out_of_time(*_):
    raise AssertionError("crawl: out of time")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=100)
    parser.add_argument("--patience", type=int, default=120, help="processor seconds for each spelling of a draw")
    parser.add_argument("--shared", action="store_true")
    parser.add_argument("--pairs", action="store_true")
    arguments, world, outcomes = parser.parse_args(), MPI.COMM_WORLD, Counter()
    seeds = range(arguments.first, arguments.first + arguments.count)
    if arguments.pairs:
        unmet = features.unmet_pairs(seed for seed in seeds if not is_manufactured(seed))
        print(*unmet, f"{len(unmet)} pairs have not met", sep="\n")
        sys.exit(bool(unmet))
    signal.signal(signal.SIGPROF, out_of_time)
    for seed in seeds if arguments.shared else [one for one in seeds if rank_of(one, world.size) == world.rank]:
        start, detail = time.process_time(), ""
        spellings = 1 if seed % ALL_SPELLINGS else len(spellings_of(Drawn(seed)))
        signal.setitimer(signal.ITIMER_PROF, 0 if arguments.shared else arguments.patience * spellings)
        try:
            outcome = "agreed" if check(seed, world if arguments.shared else MPI.COMM_SELF) else "unjudged"
        except Exception as error:
            outcome, detail = "failed", str(error) if isinstance(error, AssertionError) else traceback.format_exc()
            detail += "" if is_manufactured(seed) else f"\n  {Drawn(seed)}"
        signal.setitimer(signal.ITIMER_PROF, 0)
        outcomes[outcome] += 1
        if world.rank == 0 or not arguments.shared:
            print(f"{seed} {time.process_time() - start:.1f} s {outcome} {detail}\n", end="", flush=True)
    outcomes = outcomes if arguments.shared else world.allreduce(outcomes)
    if world.rank == 0:
        print(f"{len(seeds)} draws: {outcomes['failed']} failed, {outcomes['unjudged']} unjudged")
    sys.exit(outcomes["failed"] > 0 or outcomes["unjudged"] > 1 + MOST_UNJUDGED * len(seeds))


if __name__ == "__main__":
    main()
