import sys

from support import run


def test_the_parallel_tests_pass_on_two_ranks():
    done = run(
        sys.executable,
        "-m",
        "mpi4py",
        "-m",
        "pytest",
        "-xq",
        "-m",
        "parallel",
        "-p",
        "no:cacheprovider",
        ranks=2,
        timeout=1200,
    )
    assert done.returncode == 0, done.stdout[-4000:] + done.stderr[-2000:]
